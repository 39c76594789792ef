//! Removes from a JSON-RPC message the items that the caller may not see, and the contents that it may not read.
//! The rest keeps its exact bytes.
//!
//! A list is recognized by its shape and not by its ID, because on a GET stream the filter has not seen the
//! request.

use std::borrow::Cow;
use std::ops::Range;

use toolgate_mcp::tasks::{member, related_to};
use toolgate_policy::Item;
use toolgate_policy::json::{self, Reader, folds_equal};

use super::{Gate, Part, caching};

/// Takes an item's name, and the whole item as JSON.
type PartOf = for<'a> fn(&'a str, &'a str) -> Part<'a>;

/// The member of `result` in which a reply to `resources/read` has the resources.
pub(super) const CONTENTS: &str = "contents";
const SKILLS: &str = "skills";
const SKILL: &str = "skill";
const TASKS: &str = "tasks";
const COMPLETION: &str = "completion";

const RESOURCE: PartOf = |uri, _| Part::Listed(Item::Resource(uri));

/// The member of `result`, the member that names each of its items, and what such an item is.
const LISTS: [(&str, &str, PartOf); 7] = [
    ("tools", "name", |name, definition| Part::Tool { name, definition }),
    ("prompts", "name", |name, _| Part::Listed(Item::Prompt(name))),
    ("resources", "uri", RESOURCE),
    ("resourceTemplates", "uriTemplate", |template, _| Part::Listed(Item::Template(template))),
    // As a pydantic model writes it when it is dumped without aliases.
    ("resource_templates", "uri_template", |template, _| Part::Listed(Item::Template(template))),
    (SKILLS, "uri", RESOURCE),
    (CONTENTS, "uri", |uri, _| Part::Content(uri)),
];

/// Whether a member of `result` with this name is filtered.
pub(super) fn is_filtered(member: &str) -> bool {
    let mut known = LISTS.iter().map(|(known, ..)| *known).chain([SKILL, TASKS, COMPLETION]);
    known.any(|known| folds_equal(known, member))
}

struct Fault(String);

impl From<json::Error> for Fault {
    fn from(error: json::Error) -> Self {
        Self(error.to_string())
    }
}

/// Spans of the input to replace, and with what.
struct Cuts<'a> {
    text: &'a str,
    gate: &'a dyn Gate,
    cuts: Vec<(Range<usize>, &'static str)>,
}

/// `None` if nothing changes, and empty if nothing is left. The error says why the message cannot be read.
pub(super) fn filter(message: &[u8], gate: &dyn Gate) -> Result<Option<Vec<u8>>, String> {
    let text = simdutf8::basic::from_utf8(message).map_err(|_| "it is not UTF-8")?;
    let mut cuts = Cuts { text, gate, cuts: Vec::new() };
    if !cuts.document().map_err(|Fault(cause)| cause)? {
        return Ok(Some(Vec::new()));
    }
    if cuts.cuts.is_empty() {
        return Ok(None);
    }
    cuts.cuts.sort_unstable_by_key(|(span, _)| span.start);
    let mut out = Vec::with_capacity(message.len());
    let mut from = 0;
    for (span, replacement) in cuts.cuts {
        out.extend_from_slice(message.get(from..span.start).unwrap_or_default());
        out.extend_from_slice(replacement.as_bytes());
        from = span.end.max(from);
    }
    out.extend_from_slice(message.get(from..).unwrap_or_default());
    Ok(Some(out))
}

impl<'a> Cuts<'a> {
    /// Says whether anything is left.
    fn document(&mut self) -> Result<bool, Fault> {
        let mut reader = Reader::new(self.text);
        let is_left = if reader.peek() == Some(b'[') {
            let (kept, cut) = self.retain(&mut reader, Self::message)?;
            kept > 0 || cut == 0
        } else {
            self.message(&mut reader)?
        };
        reader.end()?;
        Ok(is_left)
    }

    /// Says whether the message stays.
    fn message(&mut self, reader: &mut Reader<'a>) -> Result<bool, Fault> {
        if reader.peek() != Some(b'{') {
            return Err(Fault("it is not a JSON-RPC message".to_owned()));
        }
        let mut method = None;
        let mut params = None;
        reader.object(|reader, key| {
            let is_result = folds_equal(&key, "result");
            if is_result && reader.peek() == Some(b'{') {
                return self.result(reader);
            }
            let value = reader.skip()?;
            match &*key {
                // An array, or JSON inside a string, could hold items.
                _ if is_result && (value.starts_with('[') || value.contains('{')) => {
                    return Err(Fault("its result is not an object".to_owned()));
                }
                "method" => method = text_of(value),
                "params" => params = Some(value),
                _ => {}
            }
            Ok(())
        })?;
        method.zip(params).map_or(Ok(true), |(method, params)| self.may_be_told(&method, params))
    }

    fn may_get(&self, part: Part<'_>) -> Result<bool, Fault> {
        self.gate.may_get(part).map_err(|cause| Fault(cause.to_owned()))
    }

    /// Whether the caller may have a notification or a request from the server.
    fn may_be_told(&self, method: &str, params: &str) -> Result<bool, Fault> {
        let named = |key| member(params, key).and_then(text_of);
        if method == "notifications/resources/updated" {
            return named("uri").map_or(Ok(false), |uri| self.may_get(Part::Content(&uri)));
        }
        let task = if method.starts_with("notifications/tasks") {
            named("taskId")
        } else {
            related_to(params).and_then(text_of)
        };
        task.map_or(Ok(true), |id| self.may_get(Part::Task(&id)))
    }

    /// Every member that could be taken for a list is filtered, so a repeated one hides nothing.
    fn result(&mut self, reader: &mut Reader<'a>) -> Result<(), Fault> {
        let mut is_for_the_caller = false;
        let mut cache_hints = Vec::new();
        let mut hides_tasks = false;
        let object = reader.offset();
        reader.object(|reader, key| {
            let first = reader.peek();
            let start = reader.offset();
            // The reply to `server/discover` has the capabilities, which only those who may connect may see.
            is_for_the_caller |= is_filtered(&key) || matches!(&*key, "capabilities" | "supportedVersions");
            match (LISTS.iter().find(|(member, ..)| folds_equal(member, &key)), first) {
                (Some((member, name, part_of)), Some(b'[')) => self.items(reader, member, name, *part_of)?,
                (Some((member, ..)), _) if first != Some(b'n') => {
                    return Err(Fault(format!("`{member}` is not an array")));
                }
                (_, Some(b'{')) if folds_equal(&key, SKILL) => {
                    if !self.item(reader, SKILLS, "uri", RESOURCE)? {
                        return Err(Fault("it has a skill that the caller may not see".to_owned()));
                    }
                }
                (_, Some(b'{')) if folds_equal(&key, COMPLETION) => self.completion(reader)?,
                (_, Some(b'[')) if folds_equal(&key, TASKS) && !self.may_get(Part::TaskList)? => {
                    reader.skip()?;
                    self.cuts.push((start..reader.offset(), "[]"));
                    hides_tasks = true;
                }
                _ => {
                    let value = reader.skip()?;
                    if caching::is_scope(&key) && value != caching::PRIVATE {
                        cache_hints.push((start..reader.offset(), caching::PRIVATE));
                    } else if caching::is_ttl(&key) && !caching::is_short(value) {
                        cache_hints.push((start..reader.offset(), caching::MAX_TTL_MS));
                    }
                }
            }
            Ok(())
        })?;
        self.cuts.extend(cache_hints.into_iter().filter(|_| is_for_the_caller));
        // The TypeScript SDK's cursor is the ID of a task.
        if hides_tasks { self.remove_member(object, "nextCursor") } else { Ok(()) }
    }

    fn completion(&mut self, reader: &mut Reader<'a>) -> Result<(), Fault> {
        let object = reader.offset();
        let mut hidden = 0;
        reader.object(|reader, key| {
            if folds_equal(&key, "values") && reader.peek() != Some(b'n') {
                let keeps = |cuts: &mut Self, reader: &mut Reader<'a>| -> Result<bool, Fault> {
                    cuts.may_get(Part::Completion(&reader.string()?))
                };
                hidden += self.retain(reader, keeps)?.1;
            } else {
                reader.skip()?;
            }
            Ok::<(), Fault>(())
        })?;
        // The total would tell how many values are hidden.
        if hidden > 0 { self.remove_member(object, "total") } else { Ok(()) }
    }

    fn items(
        &mut self,
        reader: &mut Reader<'a>,
        list: &str,
        name: &str,
        part_of: PartOf,
    ) -> Result<(), Fault> {
        self.retain(reader, |cuts, reader| cuts.item(reader, list, name, part_of)).map(drop)
    }

    /// Says whether an item of a list stays. `member` is the member that names it.
    fn item(
        &mut self,
        reader: &mut Reader<'a>,
        list: &str,
        member: &str,
        part_of: PartOf,
    ) -> Result<bool, Fault> {
        let nameless = || Fault(format!("an item does not have exactly one string `{member}`"));
        if reader.peek() != Some(b'{') {
            return Err(nameless());
        }
        let start = reader.offset();
        let mut name = None;
        reader.object(|reader, key| {
            if list == SKILLS && folds_equal(&key, "resources") && reader.peek() == Some(b'[') {
                self.items(reader, "resources", "uri", RESOURCE)?;
            } else if !folds_equal(&key, member) {
                reader.skip()?;
            } else if key != member || reader.peek() != Some(b'"') || name.replace(reader.string()?).is_some()
            {
                return Err(nameless());
            }
            Ok(())
        })?;
        match name {
            Some(name) => self.may_get(part_of(&name, reader.since(start))),
            // Content that names no resource can only be that of the one that was asked for.
            None if list == CONTENTS => Ok(true),
            None => Err(nameless()),
        }
    }

    /// Cuts from an array each element that `keeps` reads and turns down. Returns how many stay, and how many go.
    fn retain(
        &mut self,
        reader: &mut Reader<'a>,
        mut keeps: impl FnMut(&mut Self, &mut Reader<'a>) -> Result<bool, Fault>,
    ) -> Result<(usize, usize), Fault> {
        let mut previous_end = None;
        let mut kept = 0;
        let mut gone = 0;
        reader.array(|reader| {
            reader.peek();
            let start = reader.offset();
            let earlier_cuts = self.cuts.len();
            let keep = keeps(self, reader)?;
            if !keep {
                self.cuts.truncate(earlier_cuts);
            }
            // An element goes with the comma before it. The first that stays loses that comma too.
            let cut = previous_end.unwrap_or(start)..if keep { start } else { reader.offset() };
            if !(keep && kept > 0 || cut.is_empty()) {
                match self.cuts.last_mut() {
                    Some((last, "")) if last.end == cut.start => last.end = cut.end,
                    _ => self.cuts.push((cut, "")),
                }
            }
            previous_end = Some(reader.offset());
            if keep {
                kept += 1
            } else {
                gone += 1
            }
            Ok::<(), Fault>(())
        })?;
        Ok((kept, gone))
    }

    /// Cuts a member, with one comma, from the object that begins at this offset.
    fn remove_member(&mut self, object: usize, name: &str) -> Result<(), Fault> {
        let mut previous_end = None;
        Reader::new(self.text.get(object..).unwrap_or_default()).object(|reader, key| {
            reader.skip()?;
            let end = reader.offset();
            if key == name {
                let takes_next_comma = previous_end.is_none() && reader.peek() == Some(b',');
                let cut_end = if takes_next_comma { reader.offset() + 1 } else { end };
                self.cuts.push((object + previous_end.unwrap_or(1)..object + cut_end, ""));
            }
            previous_end = Some(end);
            Ok(())
        })
    }
}

fn text_of(json: &str) -> Option<Cow<'_, str>> {
    Reader::new(json).string().ok()
}
