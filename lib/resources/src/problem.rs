//! Something wrong with an object, and the field where it lies.

use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub kind: ProblemKind,
    /// Such as `spec.toolRules[0].name`.
    pub field: String,
    pub message: String,
}

/// Every kind but `Warning` and `Note` is an error, and its name is the reason in the object's status.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProblemKind {
    Warning,
    Invalid,
    InvalidCondition,
    CrossNamespace,
    ServerNotFound,
    RoleNotFound,
    IssuerNotAllowed,
    /// Nothing is wrong, but the author should know: a file was skipped, for example.
    Note,
    /// A condition that version 0.1.0 compiled is now refused. It is reported as `InvalidCondition`, but the rest
    /// of its object stays in force.
    RetiredCondition,
}

impl ProblemKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Warning => "Warning",
            Self::Invalid => "Invalid",
            Self::InvalidCondition | Self::RetiredCondition => "InvalidCondition",
            Self::CrossNamespace => "CrossNamespace",
            Self::ServerNotFound => "ServerNotFound",
            Self::RoleNotFound => "RoleNotFound",
            Self::IssuerNotAllowed => "IssuerNotAllowed",
            Self::Note => "Note",
        }
    }
}

impl Problem {
    pub(crate) fn new(kind: ProblemKind, field: impl fmt::Display, message: impl fmt::Display) -> Self {
        Self { kind, field: plain(&field.to_string()), message: plain(&message.to_string()) }
    }

    pub(crate) fn error(field: &str, message: impl fmt::Display) -> Self {
        Self::new(ProblemKind::Invalid, field, message)
    }

    /// For a problem in `spec.tools[0].name`, this is `tools`.
    pub(crate) fn field_of_the_spec(&self) -> Option<&str> {
        self.field.split(['.', '[']).nth(1)
    }

    pub fn is_error(&self) -> bool {
        !matches!(self.kind, ProblemKind::Warning | ProblemKind::Note)
    }

    /// Whether it stops its object from permitting anything.
    pub(crate) fn disables_object(&self) -> bool {
        self.is_error() && self.kind != ProblemKind::RetiredCondition
    }

    pub fn is_note(&self) -> bool {
        self.kind == ProblemKind::Note
    }

    /// `error`, `warning` or `note`.
    pub fn severity(&self) -> &'static str {
        match self.kind {
            ProblemKind::Note => "note",
            ProblemKind::Warning => "warning",
            _ => "error",
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.field.is_empty() {
            f.write_str(&self.message)
        } else {
            write!(f, "{}: {}", self.field, self.message)
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Problems(pub Vec<Problem>);

impl Problems {
    /// The most errors and warnings that are kept for one object, and also the most notes.
    const MOST: usize = 100;

    pub fn add(&mut self, kind: ProblemKind, field: impl fmt::Display, message: impl fmt::Display) {
        // Warnings must not crowd out the error that stops an object from permitting.
        let is_note = kind == ProblemKind::Note;
        let has_room = self.0.iter().filter(|problem| problem.is_note() == is_note).count() < Self::MOST;
        let is_first_of_its_weight = || match kind {
            ProblemKind::Note | ProblemKind::Warning => false,
            ProblemKind::RetiredCondition => !self.has_errors(),
            _ => !self.0.iter().any(Problem::disables_object),
        };
        if has_room || is_first_of_its_weight() {
            self.0.push(Problem::new(kind, field, message));
        }
    }

    pub fn error(&mut self, field: impl fmt::Display, message: impl fmt::Display) {
        self.add(ProblemKind::Invalid, field, message);
    }

    pub fn warn(&mut self, field: impl fmt::Display, message: impl fmt::Display) {
        self.add(ProblemKind::Warning, field, message);
    }

    pub fn note(&mut self, field: impl fmt::Display, message: impl fmt::Display) {
        self.add(ProblemKind::Note, field, message);
    }

    pub fn has_errors(&self) -> bool {
        self.0.iter().any(Problem::is_error)
    }
}

/// Runs `work` with `step` added to the name of a field. The name is not copied, since a file may have one very
/// long key with very many values under it.
pub(crate) fn within(field: &mut String, step: fmt::Arguments<'_>, work: impl FnOnce(&mut String)) {
    let length = field.len();
    _ = fmt::Write::write_fmt(field, step);
    work(field);
    field.truncate(length);
}

/// Whether a reader would see the character, if only as an ordinary space.
pub fn is_visible(c: char) -> bool {
    // Unicode counts these as letters or symbols, but they are drawn as blanks.
    const BLANKS: [char; 6] = ['\u{115f}', '\u{1160}', '\u{2800}', '\u{3164}', '\u{ffa0}', '\u{1d159}'];
    c.is_ascii_graphic() || c.escape_debug().len() == 1 && !BLANKS.contains(&c)
}

/// Text that is safe on a terminal and in a log line: control and invisible characters become escapes,
/// and it is cut to 1,024 characters.
pub fn plain(text: &str) -> String {
    let mut out = String::new();
    for (position, c) in text.chars().enumerate() {
        match c {
            _ if position == 1024 => return out + "…",
            _ if is_visible(c) => out.push(c),
            _ if c.is_ascii() => out.extend(c.escape_debug()),
            _ => out.extend(c.escape_unicode()),
        }
    }
    out
}

/// `; did you mean …?`, if one of `known` is close to `word`.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    nearest(word, known).map(|name| format!("; did you mean `{name}`?")).unwrap_or_default()
}

pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // Tenants choose both the word and the names, and a distance costs the product of their lengths.
    let word = Some(word).filter(|word| word.len() <= 64)?.to_lowercase();
    let tolerance = |name: &str| 2.max(name.len() / 2).min(word.len());
    let alike =
        known.into_iter().take(1000).filter(|name| name.len().abs_diff(word.len()) <= tolerance(name));
    let nearest = alike.map(|name| (strsim::osa_distance(&word, &name.to_lowercase()), name)).min();
    nearest.filter(|(distance, name)| *distance <= tolerance(name)).map(|(_, name)| name)
}
