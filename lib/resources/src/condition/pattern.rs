//! Refuses a pattern unless it means the same to the filter's matcher, regex-lite, as it does in RE2.
//!
//! Nothing is rewritten, so a stored pattern never changes its meaning. What both syntaxes refuse is left for
//! regex-lite to report.

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use toolgate_policy::condition::Pattern;

/// RE2's limit on a count, and on the product of nested counts.
const MAX_COUNT: u32 = 1000;

/// The characters outside ASCII that have another case. None lies above the first two planes.
static CASED: LazyLock<Vec<char>> = LazyLock::new(|| {
    ('\u{80}'..'\u{20000}').filter(|c| !c.to_lowercase().eq([*c]) || !c.to_uppercase().eq([*c])).collect()
});

pub(super) fn compile(text: &str) -> Result<Pattern, String> {
    let mut scanner = Scanner { rest: text, group: Group::default(), outer: Vec::new(), last: Last::Nothing };
    // Up to the first repetition of a pattern that starts with `^`, a search is at one place at a time. So a count
    // there costs no more than `+` does.
    let mut is_in_step = text.starts_with('^');
    let mut as_costly = text.to_owned();
    while let Some(c) = scanner.next() {
        let start = text.len() - scanner.rest.len() - c.len_utf8();
        let is_outermost = scanner.outer.is_empty();
        scanner.item(c)?;
        if c == '{' && is_in_step && !ends_in_assertion(text.get(..start).unwrap_or_default()) {
            as_costly.replace_range(start..text.len() - scanner.rest.len(), "+");
        } else if c == '|' && is_outermost {
            as_costly = text.to_owned();
        }
        is_in_step &= !"{*+?(|".contains(c);
    }
    Pattern::large(text, &as_costly)
}

/// A search passes through every copy of a repeated assertion without moving on.
fn ends_in_assertion(text: &str) -> bool {
    ["^", "$", r"\b", r"\B", r"\A", r"\z"].iter().any(|assertion| text.ends_with(assertion))
}

#[derive(Clone, Copy, Default)]
struct Group {
    ignores_case: bool,
    /// The largest product of nested counts inside it.
    copies: u32,
}

/// What a repetition would apply to.
#[derive(Clone, Copy)]
enum Last {
    Nothing,
    Repetition,
    Item { copies: u32 },
}

struct Scanner<'a> {
    rest: &'a str,
    group: Group,
    outer: Vec<Group>,
    last: Last,
}

impl<'a> Scanner<'a> {
    fn next(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let next = chars.next();
        self.rest = chars.as_str();
        next
    }

    fn skip(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, end: &str) -> Option<&'a str> {
        let (before, after) = self.rest.split_once(end)?;
        self.rest = after;
        Some(before)
    }

    fn item(&mut self, c: char) -> Result<(), String> {
        let before = std::mem::replace(&mut self.last, Last::Item { copies: 1 });
        match c {
            '*' | '+' | '?' => self.repetition(before, 1)?,
            '{' => {
                let count = self.until("}").and_then(largest_count);
                self.repetition(
                    before,
                    count.ok_or(r"write `\{` for a brace, and a count as {2} or {2,5}")?,
                )?;
            }
            '|' => self.last = Last::Nothing,
            '(' => self.open()?,
            ')' => {
                let copies = self.group.copies.max(1);
                self.group = self.outer.pop().unwrap_or_default();
                self.group.copies = self.group.copies.max(copies);
                self.last = Last::Item { copies };
            }
            '[' => self.class()?,
            '\\' => self.escape()?.map_or(Ok(()), |c| self.folds(c..=c))?,
            _ => self.folds(c..=c)?,
        }
        Ok(())
    }

    fn repetition(&mut self, before: Last, count: u32) -> Result<(), String> {
        let copies = match before {
            Last::Item { copies } => copies.saturating_mul(count.max(1)),
            Last::Repetition => {
                return Err("one repetition follows another; put the first in (?:…)".to_owned());
            }
            Last::Nothing => {
                return Err(
                    r"a repetition follows nothing; write `.*` for any text, or `\*` for a star".to_owned()
                );
            }
        };
        if copies > MAX_COUNT {
            return Err(format!(
                "it repeats something more than {MAX_COUNT} times; test the length with size()"
            ));
        }
        self.skip("?");
        self.group.copies = self.group.copies.max(copies);
        self.last = Last::Repetition;
        Ok(())
    }

    fn open(&mut self) -> Result<(), String> {
        self.last = Last::Nothing;
        let mut inner = Group { copies: 1, ..self.group };
        if ["?=", "?!", "?<=", "?<!"].iter().any(|start| self.rest.starts_with(start)) {
            return Err(
                "RE2 cannot look ahead or behind; join two calls of matches() with && and !".to_owned()
            );
        } else if self.skip("?P<") || self.skip("?<") {
            let is_word = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            self.until(">")
                .filter(|name| is_word(name))
                .ok_or("write a group's name with letters, digits and `_`")?;
        } else if self.skip("?") {
            let mut turns_on = true;
            loop {
                match self.next() {
                    Some('i') => inner.ignores_case = turns_on,
                    Some('m' | 's' | 'U') => {}
                    Some('-') => turns_on = false,
                    Some(':') => break,
                    Some(')') => {
                        self.group.ignores_case = inner.ignores_case;
                        return Ok(());
                    }
                    _ => return Err("write only the flags i, m, s and U, as in (?i)".to_owned()),
                }
            }
        }
        self.outer.push(std::mem::replace(&mut self.group, inner));
        Ok(())
    }

    /// The character that an escape stands for, or `None` for a class or an assertion.
    fn escape(&mut self) -> Result<Option<char>, String> {
        let c = self.next().ok_or(r"it ends in a backslash; write `\\` for one")?;
        Ok(Some(match c {
            '<' | '>' => {
                return Err(format!(
                    r"write `{c}` for that character, or `\b` for the edge of a word, in place of `\{c}`"
                ));
            }
            'p' | 'P' => {
                return Err(
                    r"there are no Unicode classes; list the ranges, as in [a-zA-Z\x{c0}-\x{24f}]".to_owned()
                );
            }
            'd' | 'D' | 's' | 'S' | 'w' | 'W' | 'b' | 'B' | 'A' | 'z' => return Ok(None),
            'x' => {
                let digits = if self.skip("{") {
                    self.until("}")
                } else {
                    self.rest.get(..2).filter(|digits| self.skip(digits))
                };
                let code = digits.and_then(|digits| char::from_u32(u32::from_str_radix(digits, 16).ok()?));
                code.ok_or(r"write a character's code as \x41 or \x{20ac}")?
            }
            'a' => '\x07',
            'f' => '\x0c',
            't' => '\t',
            'n' => '\n',
            'r' => '\r',
            'v' => '\x0b',
            _ if c.is_ascii() && !c.is_ascii_alphanumeric() => c,
            _ => {
                return Err(format!(
                    r"`\{c}` is not supported; write the character itself, or its code as \x{{20ac}}"
                ));
            }
        }))
    }

    fn class(&mut self) -> Result<(), String> {
        const DOUBLED: &str = r"in a class, write `\-`, `\[`, `\]`, `\&` and `\~` for those characters";
        self.skip("^");
        // regex-lite never begins a range with a leading `-` or `]`, and RE2 does.
        if (self.rest.starts_with("--") || self.rest.starts_with("]-")) && self.rest.get(2..3) != Some("]") {
            return Err(DOUBLED.to_owned());
        }
        let mut is_first = true;
        let mut ascii = 0_u128;
        while std::mem::take(&mut is_first) || !self.skip("]") {
            if self.skip("[:") {
                let name = self.until(":]").ok_or(DOUBLED)?;
                if self.group.ignores_case && matches!(name, "^lower" | "^upper") {
                    return Err("under (?i), write [:^alpha:]".to_owned());
                }
                ascii |= match name {
                    "upper" => bits('A'..='Z'),
                    "lower" => bits('a'..='z'),
                    "xdigit" => bits('A'..='F') | bits('a'..='f'),
                    "^xdigit" => bits('G'..='Z') | bits('g'..='z'),
                    _ => 0,
                };
                continue;
            }
            if ["[", "&&", "~~"].iter().any(|start| self.rest.starts_with(start)) {
                return Err(DOUBLED.to_owned());
            }
            let Some(low) = self.member()? else {
                if self.rest.starts_with('-') && !self.rest.starts_with("-]") {
                    return Err(DOUBLED.to_owned());
                }
                continue;
            };
            let is_range = !self.rest.starts_with("-]") && self.skip("-");
            if is_range && self.rest.starts_with('-') {
                return Err(DOUBLED.to_owned());
            }
            let high = if is_range { self.member()?.ok_or(DOUBLED)? } else { low };
            self.folds(low..=high)?;
            ascii |= bits(low..=high);
        }
        // Where one range runs from `Z` to `a`, regex-lite adds the other case of its lower-case letters only.
        let has = |range| ascii & bits(range) != 0;
        let lacks_lower_case = (ascii & bits('A'..='Z')) << 32 & !ascii != 0;
        if self.group.ignores_case && has('Z'..='Z') && has('a'..='a') && lacks_lower_case {
            return Err("under (?i), write the letters of this class in one case".to_owned());
        }
        Ok(())
    }

    fn member(&mut self) -> Result<Option<char>, String> {
        match self.next().ok_or(r"a class has no closing `]`; write `\[` for a bracket")? {
            '\\' => self.escape(),
            c => Ok(Some(c)),
        }
    }

    fn folds(&self, range: RangeInclusive<char>) -> Result<(), String> {
        if !self.group.ignores_case || range.end().is_ascii() {
            return Ok(());
        }
        match CASED.get(CASED.partition_point(|c| c < range.start())).filter(|c| range.contains(*c)) {
            Some(c) => Err(format!(
                "(?i) covers ASCII only, and `{c}` has another case; write both, as in (?-i:[éÉ])"
            )),
            None => Ok(()),
        }
    }
}

/// Reads `2`, `2,` or `2,5`. To RE2, anything else between braces is literal text.
fn largest_count(text: &str) -> Option<u32> {
    let number = |digits: &str| digits.parse::<u32>().ok().filter(|number| number.to_string() == digits);
    match text.split_once(',') {
        None => number(text),
        Some((least, "")) => number(least),
        Some((least, most)) => number(least).and(number(most)),
    }
}

/// One bit for each ASCII character in the range.
fn bits(range: RangeInclusive<char>) -> u128 {
    range.take_while(char::is_ascii).fold(0, |bits, c| bits | 1 << u32::from(c))
}
