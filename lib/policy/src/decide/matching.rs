//! Finds the rules whose names or patterns match an item.
//!
//! An evaluator that is asked about many items, as for a list, indexes the caller's rules. An index only leaves out
//! rules that cannot match, and the same test then runs on the rest. Once the work passes its limit, every pattern
//! that restricts counts as matching.

use std::cell::OnceCell;

use super::prefixes::Prefixes;
use super::{Evaluator, Path, Question};
use crate::glob::glob_matches;
use crate::rules::{Cover, Exposure, Forbid, Permit};
use crate::{Item, ItemKind, uri};

/// For this many questions, reading all the rules costs less than indexing them.
const QUESTIONS_WITHOUT_AN_INDEX: usize = 8;

#[derive(Default)]
pub(super) struct Indexes<'a> {
    forbids: ByKind<'a, Denial<'a>>,
    pub paths: ByKind<'a, Path<'a>>,
    pub possible_paths: ByKind<'a, Path<'a>>,
    hidden: ByKind<'a, Hidden<'a>>,
    declared_prefixes: OnceCell<Prefixes<'a, &'a str>>,
}

/// Its cells are boxed, so that the evaluator of a single call stays small.
pub(super) struct ByKind<'a, T>([OnceCell<Box<Prefixes<'a, T>>>; 3]);

impl<T> Default for ByKind<'_, T> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<'a, T> ByKind<'a, T> {
    fn get(&self, kind: ItemKind, build: impl FnOnce() -> Prefixes<'a, T>) -> &Prefixes<'a, T> {
        let [tools, prompts, resources] = &self.0;
        let cell = match kind {
            ItemKind::Tool => tools,
            ItemKind::Prompt => prompts,
            ItemKind::Resource => resources,
        };
        cell.get_or_init(|| Box::new(build()))
    }
}

/// A forbid with some of its names, or with none if it forbids every item.
#[derive(Clone, Copy)]
struct Denial<'a> {
    forbid: &'a Forbid,
    names: Option<&'a [Box<str>]>,
}

/// One spelling of a declared pattern whose items the caller may not see.
#[derive(Clone, Copy)]
struct Hidden<'a> {
    declared: &'a str,
    spelling: &'a str,
    exposure: &'a Exposure,
}

impl<'a> Evaluator<'a> {
    /// The first of the caller's forbids that covers the item, and that `applies`.
    pub(super) fn first_forbid(
        &self,
        question: &Question<'a, '_>,
        applies: impl Fn(&Forbid) -> bool,
    ) -> Option<&'a Forbid> {
        let kind = question.item.kind();
        let mut of_the_kind = self.forbids().iter().copied().filter(|forbid| forbid.kind == kind);
        let covers =
            |names: Option<&[Box<str>]>| names.is_none_or(|names| self.forbids_item(names, question));
        if !self.uses_indexes() {
            return of_the_kind.find(|forbid| covers(forbid.only.as_deref()) && applies(forbid));
        }
        let index = self.indexes.forbids.get(kind, || {
            let mut denials = Vec::new();
            for forbid in of_the_kind {
                match &forbid.only {
                    Some(names) => {
                        denials.extend(names.chunks(1).map(|name| Denial { forbid, names: Some(name) }))
                    }
                    None => denials.push(Denial { forbid, names: None }),
                }
            }
            let prefix =
                |denial: Denial<'a>| denial.names.and_then(<[_]>::first).map_or("", |name| start(kind, name));
            Prefixes::new(denials, prefix, &self.work)
        });
        let denials = index.find(|| readings(question), &self.work);
        for of_one_forbid in denials.chunk_by(|a, b| std::ptr::eq(a.forbid, b.forbid)) {
            let covering = of_one_forbid.iter().find(|denial| covers(denial.names));
            if let Some(denial) = covering.filter(|denial| applies(denial.forbid)) {
                return Some(denial.forbid);
            }
        }
        None
    }

    fn forbids_item(&self, names: &[Box<str>], question: &Question<'a, '_>) -> bool {
        let (patterns, exact) = match question.item.kind() {
            // `Server::new` has put the names with a wildcard first, and sorted the rest.
            ItemKind::Tool | ItemKind::Prompt => {
                names.split_at(names.partition_point(|name| name.contains('*')))
            }
            ItemKind::Resource => (names, &[][..]),
        };
        exact.binary_search_by(|listed| (**listed).cmp(question.item.name())).is_ok()
            || patterns.iter().any(|pattern| self.may_fall_to(pattern, question))
    }

    /// Whether a pattern that restricts covers the item, or there is no work left with which to tell.
    fn may_fall_to(&self, pattern: &str, Question { item, target, .. }: &Question<'a, '_>) -> bool {
        if self.work.is_too_much() {
            return true;
        }
        let matches = match *item {
            Item::Tool(name) | Item::Prompt(name) => glob_matches(pattern, name),
            Item::Resource(_) | Item::Template(_) => target.forbidden_by(pattern),
        };
        self.work.add(target.comparisons().saturating_mul(1 + pattern.len() / 64));
        matches
    }

    /// The ways in which the permits cover the item. An `index` must always be given with the same permits.
    pub(super) fn paths_of(
        &self,
        permits: impl Iterator<Item = &'a Permit>,
        index: &ByKind<'a, Path<'a>>,
        question: &Question<'a, '_>,
    ) -> Vec<Path<'a>> {
        let Question { item, target, .. } = question;
        let covers = permits.filter_map(|permit| Some((permit, permit.cover(item.kind())?)));
        let mut paths = if self.uses_indexes() {
            let index = index.get(item.kind(), || {
                let prefix = |path: Path<'a>| path.rule.map_or("", |rule| before_a_wildcard(&rule.name));
                Prefixes::new(paths_through(covers, None), prefix, &self.work)
            });
            // A template can expand to what a longer pattern covers.
            index.find(|| (!target.is_template()).then(|| vec![item.name()]), &self.work)
        } else {
            paths_through(covers, Some(item.name()).filter(|_| item.kind() != ItemKind::Resource))
        };
        self.work.add(paths.len().saturating_mul(1 + item.name().len() / 64));
        paths.retain(|path| {
            path.rule.is_none_or(|rule| match *item {
                Item::Tool(name) | Item::Prompt(name) => *rule.name == *name,
                Item::Resource(_) | Item::Template(_) => target.permitted_by(&rule.name),
            })
        });
        paths
    }

    /// The longest declared prefix under which a resource lies.
    pub(super) fn declared_prefix(&self, question: &Question<'a, '_>) -> Option<&'a str> {
        let all = || self.server.resource_prefixes.iter().map(String::as_str).collect();
        let prefixes: Vec<_> = if self.uses_indexes() {
            let build = || Prefixes::new(all(), before_a_wildcard, &self.work);
            self.indexes
                .declared_prefixes
                .get_or_init(build)
                .find(|| Some(vec![question.item.name()]), &self.work)
        } else {
            all()
        };
        prefixes.into_iter().find(|prefix| question.target.lies_under(prefix))
    }

    /// The exposure of the first declared pattern that could stand for the item, and that the caller may not see.
    pub(super) fn hiding_pattern(&self, question: &Question<'a, '_>) -> Option<&'a Exposure> {
        let kind = question.item.kind();
        let patterns = if self.uses_indexes() {
            let prefix = |hidden: Hidden<'a>| start(kind, hidden.spelling);
            let index =
                self.indexes.hidden.get(kind, || Prefixes::new(self.hidden(kind), prefix, &self.work));
            index.find(|| readings(question), &self.work)
        } else {
            self.hidden(kind)
        };
        // Among the prefixes under which a resource lies, the longest decides.
        let is_a_prefix = |declared| kind == ItemKind::Resource && question.target.lies_under(declared);
        let hides = |hidden: &Hidden<'a>| {
            self.may_fall_to(hidden.spelling, question) && !is_a_prefix(hidden.declared)
        };
        patterns.into_iter().find(hides).map(|hidden| hidden.exposure)
    }

    fn hidden(&self, kind: ItemKind) -> Vec<Hidden<'a>> {
        let rules = self.server.rules();
        let mut all = Vec::new();
        let mut add = |declared: &'a str, spelling: &'a str, exposure: &'a Exposure| {
            if !self.admits(exposure) {
                all.push(Hidden { declared, spelling, exposure });
            }
        };
        match kind {
            ItemKind::Tool => {
                for (name, exposure) in &self.server.tool_patterns {
                    add(name, name, exposure);
                }
            }
            ItemKind::Prompt => {
                for (name, exposure) in rules.prompts.iter().filter(|(name, _)| name.contains('*')) {
                    add(name, name, exposure);
                }
            }
            ItemKind::Resource => {
                for (pattern, spellings) in &self.server.guarded_resources {
                    let Some(exposure) = rules.resources.get(pattern) else { continue };
                    for spelling in spellings {
                        add(pattern, spelling, exposure);
                    }
                }
            }
        }
        all
    }

    fn uses_indexes(&self) -> bool {
        self.questions.get() > QUESTIONS_WITHOUT_AN_INDEX
    }
}

/// One path for each rule, and for each cover that has no rules. Given a name, it leaves out the rules for others.
fn paths_through<'a>(
    covers: impl Iterator<Item = (&'a Permit, &'a Cover)>,
    name: Option<&str>,
) -> Vec<Path<'a>> {
    let mut paths = Vec::new();
    for (permit, cover) in covers {
        let path = |rule| Path { permit, cover, rule, certain: true };
        match (cover.only.as_deref(), name) {
            (None, _) => paths.push(path(None)),
            (Some(rules), None) => paths.extend(rules.iter().map(Some).map(path)),
            (Some(rules), Some(name)) => {
                let from = rules.iter().skip(rules.partition_point(|rule| *rule.name < *name));
                paths.extend(from.take_while(|rule| *rule.name == *name).map(Some).map(path));
            }
        }
    }
    paths
}

/// The texts against which a pattern that restricts is held. `None` if any pattern may cover the item.
fn readings<'q>(question: &'q Question<'_, '_>) -> Option<Vec<&'q str>> {
    match question.item {
        Item::Tool(name) | Item::Prompt(name) => Some(vec![name]),
        Item::Resource(_) | Item::Template(_) => {
            Some(question.target.readings()?.iter().map(String::as_str).collect())
        }
    }
}

/// The text with which one of those must start for such a pattern to cover it.
fn start(kind: ItemKind, pattern: &str) -> &str {
    if kind == ItemKind::Resource { uri::start_of_a_forbid(pattern) } else { before_a_wildcard(pattern) }
}

fn before_a_wildcard(pattern: &str) -> &str {
    pattern.split('*').next().unwrap_or_default()
}
