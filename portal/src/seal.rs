//! Encrypts and signs what the portal hands out to get back later, such as cookies. Any replica with the same
//! secret can open it, so the portal itself remembers nothing.

use anyhow::{Context, ensure};
use cookie::{Cookie, CookieJar, Key};
use serde::Serialize;
use serde::de::DeserializeOwned;
use toolgate_policy::Millis;

pub struct Sealer {
    /// New values are encrypted with the first key. A value that any of the keys made is accepted.
    keys: Vec<Key>,
}

impl Sealer {
    /// The secrets are separated by white space.
    pub fn from_secrets(secrets: &str) -> anyhow::Result<Self> {
        let secrets: Vec<_> = secrets.split_whitespace().collect();
        ensure!(
            !secrets.is_empty() && secrets.iter().all(|secret| secret.len() >= 32),
            "each secret must have at least 32 characters"
        );
        Ok(Self { keys: secrets.into_iter().map(|secret| Key::derive_from(secret.as_bytes())).collect() })
    }

    /// The result opens only for the same `purpose`, and only for `lifetime`.
    pub(crate) fn seal(
        &self,
        purpose: &'static str,
        value: &impl Serialize,
        lifetime: Millis,
    ) -> anyhow::Result<String> {
        let mut jar = CookieJar::new();
        let text = serde_json::to_string(&(toolgate_service::now() + lifetime, value))?;
        jar.private_mut(self.keys.first().context("there is no key")?).add(Cookie::new(purpose, text));
        Ok(jar.get(purpose).context("nothing was sealed")?.value().to_owned())
    }

    pub(crate) fn open<T: DeserializeOwned>(&self, purpose: &'static str, sealed: &str) -> Option<T> {
        let jar = CookieJar::new();
        let opened = self
            .keys
            .iter()
            .find_map(|key| jar.private(key).decrypt(Cookie::new(purpose, sealed.to_owned())))?;
        let (expires, value): (Millis, T) = serde_json::from_str(opened.value()).ok()?;
        (toolgate_service::now() < expires).then_some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::Sealer;

    #[test]
    fn a_sealed_value_opens_for_its_purpose_until_it_expires_and_across_a_rotation() {
        let [old, new] = ["a", "b"].map(|letter| letter.repeat(32));
        let [before, during, after] =
            [old.clone(), format!("{new}\n{old}"), new].map(|text| Sealer::from_secrets(&text).unwrap());
        let sealed = before.seal("cookie", &7, 60_000).unwrap();
        assert_eq!(
            [&before, &during, &after].map(|one| one.open::<u8>("cookie", &sealed)),
            [Some(7), Some(7), None]
        );
        assert_eq!(before.open::<u8>("login", &sealed), None);
        assert_eq!(before.open::<u8>("cookie", &before.seal("cookie", &7, 0).unwrap()), None);
    }
}
