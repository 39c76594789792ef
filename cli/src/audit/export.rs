//! Streams the records out of JSON of any size, as log stores export it: a list, or the reply of a query.

use std::cell::{Cell, RefCell};
use std::io::{self, BufRead, Read};

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

/// Twice the largest event that the filter writes.
pub const MAX_RECORD: u64 = 2 << 20;

/// The fields of Loki's and Cloud Logging's replies that lead to the records.
const CONTAINERS: [&str; 5] = ["data", "result", "streams", "entries", "values"];

/// Reads the JSON values that follow each other in `source`, up to the end of the line on which the last one
/// ends. Returns false if one of them is malformed, cut short, or has a record that is too large.
pub fn read(
    source: &mut impl BufRead,
    each: &mut dyn FnMut(Value) -> anyhow::Result<()>,
) -> anyhow::Result<bool> {
    let sink = Sink { left: Cell::new(0), each: RefCell::new(each), failure: Cell::new(None) };
    let mut limited = Limited { source, left: &sink.left, last: 0, quoted: false, escaped: false };
    let is_sound = loop {
        sink.left.set(MAX_RECORD);
        let walk = Walk { sink: &sink, is_entries: false };
        if walk.deserialize(&mut serde_json::Deserializer::from_reader(&mut limited)).is_err() {
            break false;
        }
        while let Some(b' ' | b',' | b'\t' | b'\r') = limited.source.fill_buf()?.first() {
            limited.source.consume(1);
        }
        match limited.source.fill_buf()?.first() {
            Some(b'{' | b'[') => {}
            next => break matches!(next, None | Some(b'\n')),
        }
    };
    if limited.last != b'\n' {
        limited.source.skip_until(b'\n')?;
    }
    sink.failure.take().map_or(Ok(is_sound), Err)
}

struct Sink<'a> {
    /// The bytes that the present record may still take.
    left: Cell<u64>,
    each: RefCell<&'a mut dyn FnMut(Value) -> anyhow::Result<()>>,
    failure: Cell<Option<anyhow::Error>>,
}

struct Limited<'a, R> {
    source: &'a mut R,
    left: &'a Cell<u64>,
    last: u8,
    /// Whether the last byte was inside a string, and whether it began an escape.
    quoted: bool,
    escaped: bool,
}

impl<R: Read> Read for Limited<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // The parser reads on after an error. A string that was cut short must not take the next line with it.
        if self.quoted && self.last == b'\n' {
            return Ok(0);
        }
        let count = self.source.by_ref().take(self.left.get()).read(buffer)?;
        self.left.set(self.left.get() - count as u64);
        for byte in buffer.iter().take(count) {
            self.quoted ^= *byte == b'"' && !self.escaped;
            self.escaped = *byte == b'\\' && !self.escaped;
            self.last = *byte;
        }
        Ok(count)
    }
}

#[derive(Clone, Copy)]
struct Walk<'s, 'a> {
    sink: &'s Sink<'a>,
    /// The value is Loki's `values`, whose items are records even though they are lists.
    is_entries: bool,
}

impl Walk<'_, '_> {
    fn give<E: Error>(self, record: Value) -> Result<(), E> {
        (self.sink.each.borrow_mut())(record).map_err(|failure| {
            self.sink.failure.set(Some(failure));
            E::custom("the reader has stopped")
        })
    }
}

impl<'de> DeserializeSeed<'de> for Walk<'_, '_> {
    /// Whether the value was a list or a mapping.
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<bool, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! pass_over {
    ($($method:ident: $type:ty),+) => {$(
        fn $method<E>(self, _: $type) -> Result<bool, E> {
            Ok(false)
        }
    )+};
}

impl<'de> Visitor<'de> for Walk<'_, '_> {
    type Value = bool;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("JSON")
    }

    pass_over!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<bool, E> {
        Ok(false)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<bool, A::Error> {
        let outer = self.sink.left.get();
        loop {
            self.sink.left.set(MAX_RECORD);
            if self.is_entries {
                let Some(entry) = items.next_element()? else { break };
                self.give(entry)?;
            } else if items.next_element_seed(self)?.is_none() {
                break;
            }
        }
        self.sink.left.set(outer);
        Ok(true)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<bool, A::Error> {
        let mut fields = Map::new();
        let mut is_container = false;
        while let Some(name) = entries.next_key::<String>()? {
            if CONTAINERS.contains(&name.as_str()) {
                is_container |= entries.next_value_seed(Self { is_entries: name == "values", ..self })?;
            } else {
                fields.insert(name, entries.next_value()?);
            }
        }
        if !is_container || super::record::may_hold_one(&fields) {
            self.give(Value::Object(fields))?;
        }
        Ok(true)
    }
}
