//! Removes from a JSON-RPC message the items that the caller may not see, and the contents that it may not read. The rest keeps its exact bytes.
//!
//! A list is recognized by its shape and not by its ID, because on a GET stream the filter has not seen the
//! request.

use std::ops::Range;

use toolgate_policy::Item;
use toolgate_policy::json::{self, Reader, folds_equal};

use super::{MayGet, Part};

/// Takes an item's name, and the whole item as JSON.
type PartOf = for<'a> fn(&'a str, &'a str) -> Part<'a>;

/// The member of `result` in which a reply to `resources/read` has the resources.
pub(super) const CONTENTS: &str = "contents";

/// The member of `result`, the member that names each of its items, and what such an item is.
const LISTS: [(&str, &str, PartOf); 6] = [
    ("tools", "name", |name, definition| Part::Tool { name, definition }),
    ("prompts", "name", |name, _| Part::Listed(Item::Prompt(name))),
    ("resources", "uri", |uri, _| Part::Listed(Item::Resource(uri))),
    ("resourceTemplates", "uriTemplate", |template, _| Part::Listed(Item::Template(template))),
    // As a pydantic model writes it when it is dumped without aliases.
    ("resource_templates", "uri_template", |template, _| Part::Listed(Item::Template(template))),
    (CONTENTS, "uri", |uri, _| Part::Content(uri)),
];

/// Whether a member of `result` with this name is filtered.
pub(super) fn is_filtered(member: &str) -> bool {
    LISTS.iter().any(|(known, ..)| folds_equal(known, member))
}

struct Fault(String);

impl From<json::Error> for Fault {
    fn from(error: json::Error) -> Self {
        Self(error.to_string())
    }
}

/// Spans of the input to replace, and with what.
struct Cuts<'a> {
    may_get: MayGet<'a>,
    cuts: Vec<(Range<usize>, &'static str)>,
}

/// `None` if nothing changes. The error says why the message cannot be read.
pub(super) fn filter(message: &[u8], may_get: MayGet<'_>) -> Result<Option<Vec<u8>>, String> {
    let text = simdutf8::basic::from_utf8(message).map_err(|_| "it is not UTF-8")?;
    let (mut reader, mut cuts) = (Reader::new(text), Cuts { may_get, cuts: Vec::new() });
    let read = if reader.peek() == Some(b'[') {
        reader.array(|reader| cuts.message(reader))
    } else {
        cuts.message(&mut reader)
    };
    read.and_then(|()| Ok(reader.end()?)).map_err(|Fault(cause)| cause)?;
    if cuts.cuts.is_empty() {
        return Ok(None);
    }
    cuts.cuts.sort_unstable_by_key(|(span, _)| span.start);
    let (mut out, mut from) = (Vec::with_capacity(message.len()), 0);
    for (span, replacement) in cuts.cuts {
        out.extend_from_slice(message.get(from..span.start).unwrap_or_default());
        out.extend_from_slice(replacement.as_bytes());
        from = span.end;
    }
    out.extend_from_slice(message.get(from..).unwrap_or_default());
    Ok(Some(out))
}

impl Cuts<'_> {
    fn message(&mut self, reader: &mut Reader<'_>) -> Result<(), Fault> {
        if reader.peek() != Some(b'{') {
            return Err(Fault("it is not a JSON-RPC message".to_owned()));
        }
        reader.object(|reader, key| match reader.peek() {
            Some(b'{') if folds_equal(&key, "result") => self.result(reader),
            // An array, or JSON inside a string, could hold items.
            _ => match reader.skip()? {
                value if folds_equal(&key, "result") && (value.starts_with('[') || value.contains('{')) => {
                    Err(Fault("its result is not an object".to_owned()))
                }
                _ => Ok(()),
            },
        })
    }

    /// Every member that could be taken for a list is filtered, so a repeated one hides nothing.
    fn result(&mut self, reader: &mut Reader<'_>) -> Result<(), Fault> {
        let (mut has_list, mut cache_scopes) = (false, Vec::new());
        reader.object(|reader, key| {
            let list = LISTS.iter().find(|(member, ..)| folds_equal(member, &key));
            has_list |= list.is_some();
            match (list, reader.peek()) {
                (Some((member, name, part_of)), Some(b'[')) => self.items(reader, member, name, *part_of),
                (Some((member, ..)), first) if first != Some(b'n') => {
                    Err(Fault(format!("`{member}` is not an array")))
                }
                _ => {
                    let start = reader.offset();
                    if reader.skip()? != r#""private""# && key == "cacheScope" {
                        cache_scopes.push((start..reader.offset(), r#""private""#));
                    }
                    Ok(())
                }
            }
        })?;
        self.cuts.extend(cache_scopes.into_iter().filter(|_| has_list));
        Ok(())
    }

    fn items(
        &mut self,
        reader: &mut Reader<'_>,
        list: &str,
        name: &str,
        part_of: PartOf,
    ) -> Result<(), Fault> {
        let (mut previous_end, mut any_kept) = (None, false);
        reader.array(|reader| {
            reader.peek();
            let start = reader.offset();
            let keep = match item_name(reader, name)? {
                Some(name) => (self.may_get)(part_of(&name, reader.since(start))),
                // Content that names no resource can only be that of the one that was asked for.
                None if list == CONTENTS => true,
                None => return Err(nameless(name)),
            };
            // An item goes with the comma before it. The first that stays loses that comma too.
            let cut = previous_end.unwrap_or(start)..if keep { start } else { reader.offset() };
            if !(keep && any_kept || cut.is_empty()) {
                match self.cuts.last_mut() {
                    Some((last, "")) if last.end == cut.start => last.end = cut.end,
                    _ => self.cuts.push((cut, "")),
                }
            }
            (previous_end, any_kept) = (Some(reader.offset()), any_kept || keep);
            Ok(())
        })
    }
}

fn nameless(member: &str) -> Fault {
    Fault(format!("an item does not have exactly one string `{member}`"))
}

fn item_name<'a>(reader: &mut Reader<'a>, member: &str) -> Result<Option<std::borrow::Cow<'a, str>>, Fault> {
    if reader.peek() != Some(b'{') {
        return Err(nameless(member));
    }
    let mut name = None;
    reader.object(|reader, key| {
        if !folds_equal(&key, member) {
            reader.skip()?;
        } else if key != member || reader.peek() != Some(b'"') || name.replace(reader.string()?).is_some() {
            return Err(nameless(member));
        }
        Ok(())
    })?;
    Ok(name)
}
