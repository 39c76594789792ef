//! API keys. One Secret holds them all, as hashes, so that the portal needs the right to that Secret alone.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use toolgate_policy::Sha256;
use toolgate_resources::types::Time;
use toolgate_resources::yaml;
use toolgate_service::random;

use super::paging::{Page, Paging};
use super::revocation;
use crate::context::{Actor, Portal, until_no_conflict};
use crate::failure::{Failure, Fallible};
use crate::objects::Target;
use crate::person::{Person, is_id};

pub const PREFIX: &str = "tga_";
pub const MAX_DAYS: u32 = 90;
const MAX_FOR_A_PERSON: usize = 10;
/// A Secret holds at most 1 MiB.
const MAX_BYTES: usize = 900 << 10;

/// An entry of the Secret. Its name there is the key's hash.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredKey {
    owner: String,
    issuer: Option<String>,
    name: String,
    expires_at: Time,
}

impl StoredKey {
    fn read(entry: &Value) -> Option<Self> {
        serde_json::from_slice(&STANDARD.decode(entry.as_str()?).ok()?).ok()
    }

    fn is_live(&self) -> bool {
        toolgate_service::now() < self.expires_at.millis()
    }

    fn is_of(&self, person: &Person) -> bool {
        self.owner == person.id && self.issuer == person.issuer
    }
}

fn entries(secret: Option<&Value>) -> Map<String, Value> {
    secret.and_then(|secret| secret.get("data")?.as_object().cloned()).unwrap_or_default()
}

/// The Secret is read for each request, so a revocation holds on every replica at once.
pub async fn owner(portal: &Portal, hash: Sha256) -> Fallible<Person> {
    let secret = portal.get(&Target::ApiKeys).await?;
    let stored = secret.and_then(|secret| StoredKey::read(secret.get("data")?.get(hash.hex())?));
    let stored = stored.filter(|stored| stored.is_live() && stored.issuer == portal.settings.flags.issuer);
    let stored = stored.ok_or_else(|| {
        Failure::new(401, "invalid_api_key", "This API key is unknown, has expired or was revoked.")
    })?;
    Ok(Person::with_only_an_id(stored.owner, stored.issuer))
}

/// `None` if there is no Secret to tell.
pub async fn live_ids(portal: &Portal) -> Fallible<Option<Vec<String>>> {
    let Some(secret) = portal.get(&Target::ApiKeys).await? else { return Ok(None) };
    let is_live =
        |(_, entry): &(String, Value)| StoredKey::read(entry).is_some_and(|stored| stored.is_live());
    Ok(Some(entries(Some(&secret)).into_iter().filter(is_live).map(|(id, _)| id).collect()))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListedKey {
    /// The key's SHA-256.
    pub id: String,
    pub name: String,
    pub expires_at: String,
}

pub async fn list(actor: Actor, paging: Paging) -> Fallible<Page<ListedKey>> {
    let secret = actor.portal.get(&Target::ApiKeys).await?;
    let search = paging.search();
    let mut own = Vec::new();
    for (id, entry) in entries(secret.as_ref()) {
        if let Some(stored) = StoredKey::read(&entry)
            && stored.is_live()
            && stored.is_of(&actor.person)
            && search.finds([&*stored.name])
        {
            own.push(ListedKey { id, name: stored.name, expires_at: stored.expires_at.0.to_string() });
        }
    }
    Ok(paging.page(own, |listed| listed))
}

#[derive(Deserialize, JsonSchema)]
pub struct NewKey {
    name: String,
    days: u32,
}

/// Only a page calls this, so no key can make another. Returns the key.
pub async fn create(actor: &Actor, new: NewKey) -> Fallible<String> {
    if !is_id(&new.name) || new.name.len() > 64 || !(1..=MAX_DAYS).contains(&new.days) {
        return Err(Failure::invalid(format!(
            "A key needs a name of up to 64 characters, and lasts from 1 to {MAX_DAYS} days."
        )));
    }
    let key = random::secret(PREFIX)?;
    let id = Sha256::of(&key).hex();
    let stored = StoredKey {
        owner: actor.person.id.clone(),
        issuer: actor.person.issuer.clone(),
        name: new.name,
        expires_at: Time::at(toolgate_service::now() + i64::from(new.days) * 24 * 60 * 60_000),
    };
    let entry = STANDARD.encode(json!(stored).to_string());
    let add = |all: &mut Map<String, Value>| {
        let own = all.values().filter_map(StoredKey::read).filter(|stored| stored.is_of(&actor.person));
        if own.count() >= MAX_FOR_A_PERSON {
            return Err(Failure::too_many(format!(
                "A person may hold {MAX_FOR_A_PERSON} API keys. Revoke one first."
            )));
        }
        let bytes: usize = all.iter().map(|(id, entry)| id.len() + entry.as_str().map_or(0, str::len)).sum();
        if bytes > MAX_BYTES {
            return Err(Failure::too_many("The portal holds as many API keys as it can. Ask an admin."));
        }
        all.insert(id.clone(), entry.clone().into());
        Ok(())
    };
    until_no_conflict(|| edit(actor, "api_key.create", &id, &add)).await?;
    Ok(key)
}

#[derive(Deserialize, JsonSchema)]
pub struct WhichKey {
    pub id: String,
}

/// Also ends the sessions that the key has approved. If that fails, repeating the request completes it.
pub async fn revoke(actor: Actor, WhichKey { id }: WhichKey) -> Fallible<()> {
    let missing = || Failure::not_found("API key");
    let id = id.parse::<Sha256>().map_err(|_| missing())?.hex();
    let remove = |all: &mut Map<String, Value>| {
        let stored = all.remove(&id).as_ref().and_then(StoredKey::read);
        stored.filter(|stored| stored.is_of(&actor.person) || actor.person.is_admin).ok_or_else(missing)
    };
    let removed = match until_no_conflict(|| edit(&actor, "api_key.revoke", &id, &remove)).await {
        Err(failure) if failure.status == 404 => None,
        removed => Some(removed?),
    };
    let was_listed = removed.is_some();
    let owner =
        removed.map_or_else(|| actor.person.clone(), |key| Person::with_only_an_id(key.owner, key.issuer));
    let had_sessions =
        revocation::end_sessions_of_key(&actor, &id, owner, was_listed).await.map_err(|failure| {
            let message =
                format!("The key does not work, but sessions that it made may. {}", failure.message);
            Failure { message, ..failure }
        })?;
    if was_listed || had_sessions { Ok(()) } else { Err(missing()) }
}

/// Expired keys are dropped along the way.
async fn edit<T>(
    actor: &Actor,
    action: &str,
    id: &str,
    change: &(impl Fn(&mut Map<String, Value>) -> Fallible<T> + Sync),
) -> Fallible<T> {
    let before = actor.portal.get(&Target::ApiKeys).await?;
    let mut all = entries(before.as_ref());
    all.retain(|_, entry| StoredKey::read(entry).is_none_or(|stored| stored.is_live()));
    let outcome = change(&mut all)?;
    let mut after = before
        .clone()
        .unwrap_or_else(|| json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "api-keys"}}));
    yaml::set(&mut after, &["data"], all);
    let logged = |secret: &Value| Some(json!({id: StoredKey::read(secret.get("data")?.get(id)?)?}));
    actor.write_to(action, &Target::ApiKeys, before.as_ref(), Some(&after), logged).await?;
    Ok(outcome)
}
