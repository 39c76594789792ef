//! Amends the messages in which a server says whether it will tell of changes to its lists.

use std::ops::Range;

use toolgate_policy::ItemKind;
use toolgate_policy::json::{self, Reader};

/// Each kind of item, and the word that MCP's capabilities and notifications have for it.
pub const KINDS: [(ItemKind, &str); 3] =
    [(ItemKind::Tool, "tools"), (ItemKind::Prompt, "prompts"), (ItemKind::Resource, "resources")];

/// Sets `listChanged` for each kind of item that the server has. `None` for a message with no capabilities.
pub fn advertise(message: &str) -> Option<String> {
    find(message, &["result", "capabilities"])?;
    let mut message = message.to_owned();
    for (_, word) in KINDS {
        set_true(&mut message, &["result", "capabilities", word], "listChanged");
    }
    Some(message)
}

/// Whether a reply to `server/discover` shows that the server takes `subscriptions/listen`.
pub fn offers_subscriptions(message: &str) -> bool {
    let mut flags = KINDS.iter().map(|(_, word)| (*word, "listChanged")).chain([("resources", "subscribe")]);
    flags.any(|(word, flag)| value(message, &["result", "capabilities", word, flag]) == Some("true"))
}

/// The words of the lists whose changes a `subscriptions/listen` asks for.
pub fn subscribed(request: &str) -> Vec<&'static str> {
    let wanted = value(request, &["params", "notifications"]).unwrap_or_default();
    let words = KINDS.iter().map(|(_, word)| *word);
    words.filter(|word| value(wanted, &[&format!("{word}ListChanged")]) == Some("true")).collect()
}

/// Adds lists to those that the server has agreed to tell of. `None` if the message is not that agreement.
pub fn acknowledge(message: &str, words: &[&str]) -> Option<String> {
    let method = Reader::new(value(message, &["method"])?).string().ok()?;
    (method == "notifications/subscriptions/acknowledged").then(|| {
        let mut message = message.to_owned();
        for word in words {
            set_true(&mut message, &["params", "notifications"], &format!("{word}ListChanged"));
        }
        message
    })
}

/// Sets a member of the object at `path`, if there is such an object. Every other byte stays.
fn set_true(json: &mut String, path: &[&str], name: &str) {
    let Some(object) = find(json, path) else { return };
    let Some(members) = json.get(object.clone()).and_then(|text| text.strip_prefix('{')) else { return };
    let comma = if members.trim_ascii() == "}" { "" } else { "," };
    match find(json, &[path, &[name]].concat()) {
        Some(old) => json.replace_range(old, "true"),
        None => json.insert_str(object.start + 1, &format!(r#""{name}":true{comma}"#)),
    }
}

fn value<'a>(json: &'a str, path: &[&str]) -> Option<&'a str> {
    json.get(find(json, path)?)
}

/// Where the value at the end of a path of keys is.
fn find(json: &str, path: &[&str]) -> Option<Range<usize>> {
    path.iter().try_fold(0..json.len(), |within, name| {
        let mut found = None;
        let read = Reader::new(json.get(within.clone())?).object(|reader, key| {
            reader.peek();
            let start = within.start + reader.offset();
            let length = reader.skip()?.len();
            if key == *name {
                found = Some(start..start + length);
            }
            Ok::<(), json::Error>(())
        });
        read.ok().and(found)
    })
}
