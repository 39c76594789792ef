//! A digest of what a caller's lists would show, by which the filter notices that they have changed.

use std::collections::BTreeSet;

use super::Evaluator;
use crate::{Action, Item, ItemKind, quick_hash};

/// Stands for every item that the policy does not name.
const ANY_OTHER: &str = "toolgate:any-other-item";

impl Evaluator<'_> {
    /// The policy does not know all of a server's items. So this asks about each name in the server's declarations
    /// and in the caller's own rules, and about one name that stands for the rest.
    pub fn list_digest(&self, kind: ItemKind) -> u64 {
        let rules = self.server.rules();
        let names = self.named(kind);
        let is_shown = |name| self.shows(kind, name);
        let shows_the_rest = is_shown(ANY_OTHER);
        let mut shown: Vec<_> = names.iter().map(|name| (*name, is_shown(name))).collect();
        // A resource can be an exception to a prefix, which is itself an exception to the rest.
        if kind != ItemKind::Resource {
            shown.retain(|(_, is_shown)| *is_shown != shows_the_rest);
        }
        let pinned = rules.digests.iter().filter(|(name, _)| kind == ItemKind::Tool && is_shown(name));
        quick_hash((shows_the_rest, shown, Vec::from_iter(pinned)))
    }

    /// Whether it is certain that no item of this kind is hidden from the caller.
    pub fn shows_every(&self, kind: ItemKind) -> bool {
        let is_shown = |name| self.shows(kind, name);
        !self.server.has_conditions() && self.named(kind).into_iter().chain([ANY_OTHER]).all(is_shown)
    }

    fn shows(&self, kind: ItemKind, name: &str) -> bool {
        !self.has_too_much_work() && self.decide(Action::List(Item::new(kind, name))).allowed
    }

    fn named(&self, kind: ItemKind) -> BTreeSet<&str> {
        let rules = self.server.rules();
        let mut names: BTreeSet<&str> = match kind {
            ItemKind::Tool => rules.tools.keys().map(String::as_str).collect(),
            ItemKind::Prompt => rules.prompts.keys().map(String::as_str).collect(),
            ItemKind::Resource => rules.resources.keys().map(String::as_str).collect(),
        };
        let covered = self.live_permits().filter_map(|permit| permit.cover(kind)?.only.as_deref());
        names.extend(covered.flatten().map(|rule| &*rule.name));
        let forbidden = self.forbids().iter().filter(|forbid| forbid.kind == kind);
        names.extend(forbidden.filter_map(|forbid| forbid.only.as_deref()).flatten().map(|name| &**name));
        names
    }
}
