//! The ID of a task or of an event as a client holds it: the server's ID, the items that it came from, and a tag.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use toolgate_policy::{Item, ItemKind};

use super::tag::{self, Place, SEPARATOR, Tagger};
use crate::refusal::Refusal;

/// The most characters that the items may take in an ID.
const MAX_ITEMS: usize = 2048;

#[derive(Clone, Copy)]
pub struct Handle<'a> {
    /// The server's own ID.
    pub id: &'a str,
    /// As [`encode`] writes them.
    pub items: &'a str,
    pub tag: Option<&'a str>,
}

impl<'a> Handle<'a> {
    /// Behind a second proxy an ID has two tags, of which the last is ours.
    pub fn read(sent: &'a str) -> Self {
        let tagged = sent.rsplit_once(SEPARATOR).and_then(|(id, rest)| {
            let (items, tag) = rest.split_at_checked(rest.len().checked_sub(tag::LENGTH)?)?;
            let is_base64 =
                rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'));
            is_base64.then_some(Self { id, items, tag: Some(tag) })
        });
        tagged.unwrap_or(Self { id: sent, items: "", tag: None })
    }

    pub fn check(self, place: Place, tagger: Tagger<'_>) -> Result<(), Refusal> {
        tagger.check(place, &covered(self.id, self.items), self.tag)
    }

    /// What follows the server's own ID.
    pub fn suffix(self) -> String {
        self.tag.map(|tag| [SEPARATOR, self.items, tag].concat()).unwrap_or_default()
    }

    pub fn decoded_items(self) -> Vec<(ItemKind, String)> {
        let bytes = URL_SAFE_NO_PAD.decode(self.items).unwrap_or_default();
        let item = |text: &str| match text.split_at_checked(1)? {
            ("t", name) => Some((ItemKind::Tool, name.to_owned())),
            ("p", name) => Some((ItemKind::Prompt, name.to_owned())),
            _ => None,
        };
        String::from_utf8_lossy(&bytes).split('\0').filter_map(item).collect()
    }
}

/// What to put after the server's ID. `None` if there is no key, or if the items do not fit.
pub fn suffix(place: Place, id: &str, items: &str, tagger: Tagger<'_>) -> Option<String> {
    let tag = tagger.make(place, &covered(id, items)).filter(|_| items.len() <= MAX_ITEMS)?;
    Some(Handle { id, items, tag: Some(&tag) }.suffix())
}

/// Resources are left out, because their contents are filtered by URI wherever they arrive.
pub fn encode<'a>(items: impl Iterator<Item = Item<'a>>) -> String {
    let mut text = String::new();
    for item in items {
        match item {
            Item::Tool(name) => text.extend(["t", name, "\0"]),
            Item::Prompt(name) => text.extend(["p", name, "\0"]),
            Item::Resource(_) | Item::Template(_) => {}
        }
    }
    URL_SAFE_NO_PAD.encode(text.trim_end_matches('\0'))
}

fn covered(id: &str, items: &str) -> Vec<u8> {
    [items, ".", id].concat().into_bytes()
}
