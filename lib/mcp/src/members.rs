//! Reads members of a request's JSON objects, and refuses those that two parsers could read differently.

use std::borrow::Cow;

use toolgate_policy::json::{Reader, folds_equal};

use crate::fault::{Fault, INVALID_PARAMS, INVALID_REQUEST};

/// For an ID, a method, a name or a URI.
pub const MAX_NAME: usize = 8 << 10;

/// The values of the named members of the object that comes next, as JSON.
pub(crate) fn members<'a, const N: usize>(
    reader: &mut Reader<'a>,
    names: [&'static str; N],
) -> Result<[Option<&'a str>; N], Fault> {
    let mut values = [None; N];
    reader.unambiguous_object(|reader, key| {
        let key = known(&key, &names)?;
        let value = reader.skip()?;
        if let Some((_, slot)) = names.iter().zip(&mut values).find(|(name, _)| **name == key) {
            *slot = Some(value);
        }
        Ok::<(), Fault>(())
    })?;
    Ok(values)
}

pub(crate) fn object<'a, const N: usize>(
    json: Option<&'a str>,
    field: &str,
    names: [&'static str; N],
) -> Result<[Option<&'a str>; N], Fault> {
    let json = json
        .filter(|json| json.starts_with('{'))
        .ok_or_else(|| bad_params(format!("{field} must be an object.")))?;
    members(&mut Reader::new(json), names)
}

/// Which of `names` a key is, or `""`. Some servers would take `Name` for `name`, so that is refused.
pub(crate) fn known(key: &str, names: &[&'static str]) -> Result<&'static str, Fault> {
    if let Some(name) = names.iter().find(|name| **name == key) {
        return Ok(name);
    }
    match names.iter().find(|name| folds_equal(name, key)) {
        Some(name) => Err(invalid(format!("A key differs from `{name}` only by case."))),
        None if key.contains('\0') => Err(invalid("A key must not hold U+0000.")),
        None => Ok(""),
    }
}

pub(crate) fn text<'a>(json: Option<&'a str>, field: &str) -> Result<Cow<'a, str>, Fault> {
    let json = json.unwrap_or_default();
    if json.len() > MAX_NAME {
        return Err(Fault::too_large(format!("{field} is longer than the limit of {MAX_NAME} bytes.")));
    }
    match Reader::new(json).string() {
        // A server written in C would stop reading there. Only an escape can spell it.
        Ok(Cow::Owned(text)) if text.contains('\0') => {
            Err(bad_params(format!("{field} must not hold U+0000.")))
        }
        read => read.map_err(|_| bad_params(format!("{field} must be a string."))),
    }
}

pub(crate) fn invalid(sentence: impl Into<Cow<'static, str>>) -> Fault {
    Fault::new(INVALID_REQUEST, sentence)
}

pub(crate) fn bad_params(sentence: impl Into<Cow<'static, str>>) -> Fault {
    Fault::new(INVALID_PARAMS, sentence)
}
