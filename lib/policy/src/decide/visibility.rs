//! Check 4: whether an item is shared with the caller. Being able to see an item never gives permission to
//! use it.

use super::{Evaluator, Question, require};
use crate::condition::Truth;
use crate::rules::{Exposure, Permit};
use crate::{Assume, Decision, Fact, Item, ItemKind, Reason, Visibility};

impl<'a> Evaluator<'a> {
    pub(super) fn visible(&self, question: &Question<'a, '_>) -> Result<(), Reason> {
        let admitted = match question.item {
            _ if question.as_if_absent => self.admits(&self.server.rules().exposure),
            Item::Tool(_) | Item::Prompt(_) => {
                self.admits(self.exposure(question)) && self.hiding_exposure(question).is_none()
            }
            Item::Resource(_) | Item::Template(_) => self.admits_resource(question),
        };
        let sees_it = |permit: &Permit| match self.test(&permit.when, question) {
            Truth::Holds => true,
            Truth::Unknown => question.assume == Assume::Best,
            Truth::Fails | Truth::Error | Truth::InDoubt => false,
        };
        // A role with `ignore_visibility` that is restricted to some items ignores the visibility of those
        // items only.
        let unrestricted =
            |permit: &&Permit| permit.cover(question.item.kind()).is_none_or(|cover| cover.only.is_none());
        let naming_it = || {
            let permits = self.paths(question).into_iter().map(|path| path.permit);
            permits.filter(|permit| self.lifts_visibility(permit))
        };
        require(
            admitted || self.overrides().filter(unrestricted).any(sees_it) || naming_it().any(sees_it),
            Reason::NotVisible,
        )
    }

    /// Why the caller would be refused if the server had no such item. `None` if the call would be forwarded.
    pub(super) fn reason_if_absent(&self, item: Item<'_>, arguments: Fact<&str>) -> Option<Reason> {
        let question = Question { tool: None, as_if_absent: true, ..self.question(item, arguments, false) };
        let mut decision = Decision::unchecked();
        let outcome = self.may_use(&question, &mut decision, &mut ());
        self.has_consent(outcome, &decision, &mut ()).err()
    }

    /// The visibility declared for the item. If there is none, it is that of the longest declared prefix of a
    /// resource's URI, or else the server's.
    pub(super) fn exposure(&self, question: &Question<'a, '_>) -> &'a Exposure {
        let rules = self.server.rules();
        let declared = match question.item {
            Item::Tool(_) => question.tool.map(|tool| &tool.exposure),
            Item::Prompt(name) => rules.prompts.get(name),
            Item::Resource(uri) | Item::Template(uri) => {
                rules.resources.get(uri).or_else(|| rules.resources.get(self.declared_prefix(question)?))
            }
        };
        declared.unwrap_or(&rules.exposure)
    }

    /// Whether the server's own visibility admits the caller, who may otherwise see single items.
    pub fn sees_the_server(&self) -> bool {
        self.admits(&self.server.rules().exposure) || self.overrides().next().is_some()
    }

    pub(super) fn anything_visible(&self) -> Result<(), Reason> {
        let admitted = self.server.exposures.iter().any(|exposure| self.admits(exposure));
        require(admitted || self.overrides().next().is_some(), Reason::NotVisible)
    }

    fn overrides(&self) -> impl Iterator<Item = &'a Permit> {
        self.live_permits().filter(|permit| self.lifts_visibility(permit))
    }

    fn lifts_visibility(&self, permit: &Permit) -> bool {
        permit.ignore_visibility && self.caller.token_team.is_none()
    }

    pub(super) fn admits(&self, exposure: &Exposure) -> bool {
        let caller = self.caller;
        match exposure.visibility {
            None | Some(Visibility::Public) => true,
            Some(Visibility::Team) => {
                self.server.rules().team.as_ref().is_some_and(|team| caller.acts_in(team))
            }
            Some(Visibility::Private) => {
                caller.token_team.is_none() && exposure.owner.is_some() && exposure.owner == caller.human
            }
        }
    }

    fn admits_resource(&self, question: &Question<'a, '_>) -> bool {
        self.server.exposures.iter().all(|exposure| self.admits(exposure))
            || self.admits(self.exposure(question)) && self.hiding_exposure(question).is_none()
    }

    /// The most specific declaration decides. But the caller must also be allowed to see every declared
    /// template that expands to the URI, and every declared resource that the server could resolve it to. The
    /// same holds for a tool or prompt that is not declared, and the declared names with a `*` that fit it. This
    /// finds one that the caller may not see.
    pub(super) fn hiding_exposure(&self, question: &Question<'a, '_>) -> Option<&'a Exposure> {
        let rules = self.server.rules();
        let is_declared = match question.item.kind() {
            ItemKind::Tool => question.tool.is_some(),
            ItemKind::Prompt => rules.prompts.contains_key(question.item.name()),
            ItemKind::Resource => rules.resources.contains_key(question.item.name()),
        };
        if is_declared { None } else { self.hiding_pattern(question) }
    }
}
