//! Check 4: whether an item is shared with the caller. Visibility only ever narrows.

use super::{Evaluator, Question, require};
use crate::condition::Truth;
use crate::rules::{Exposure, Permit};
use crate::{Assume, Item, Reason, Visibility};

impl<'a> Evaluator<'a> {
    pub(super) fn visible(&self, question: &Question<'_>) -> Result<(), Reason> {
        let rules = self.server.rules();
        let admitted = match question.item {
            Item::Tool(name) => {
                self.admits(rules.tools.get(name).map_or(&rules.exposure, |tool| &tool.exposure))
            }
            Item::Prompt(name) => self.admits(rules.prompts.get(name).unwrap_or(&rules.exposure)),
            Item::Resource(_) | Item::Template(_) => self.admits_resource(question),
        };
        let sees_it = |permit: &Permit| match self.test(&permit.when, question) {
            Truth::Holds => true,
            Truth::Unknown => question.assume == Assume::Best,
            Truth::Fails | Truth::Error => false,
        };
        // A binding that is restricted to some items lifts visibility on those alone.
        let unrestricted =
            |permit: &&Permit| permit.cover(question.item.kind()).is_none_or(|cover| cover.only.is_none());
        let naming_it = || {
            self.paths(question)
                .into_iter()
                .map(|path| path.permit)
                .filter(|permit| self.lifts_visibility(permit))
        };
        require(
            admitted || self.overrides().filter(unrestricted).any(sees_it) || naming_it().any(sees_it),
            Reason::NotVisible,
        )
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

    fn admits(&self, exposure: &Exposure) -> bool {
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

    /// The closest declaration decides. A URI that a server could read as another must also pass every
    /// declaration that the other could fall under.
    fn admits_resource(&self, Question { item, target, .. }: &Question<'_>) -> bool {
        let rules = self.server.rules();
        if self.server.exposures.iter().all(|exposure| self.admits(exposure)) {
            return true;
        }
        if let Some(exact) = rules.resources.get(item.name()) {
            return self.admits(exact);
        }
        let prefix = self.server.resource_prefixes.iter().find(|pattern| target.lies_under(pattern));
        let closest = prefix.and_then(|pattern| rules.resources.get(pattern)).unwrap_or(&rules.exposure);
        let could_be_hidden = self.server.guarded_resources.iter().any(|(pattern, spellings)| {
            spellings.iter().any(|spelling| target.forbidden_by(spelling))
                && !target.lies_under(pattern)
                && !rules.resources.get(pattern).is_some_and(|exposure| self.admits(exposure))
        });
        self.admits(closest) && !could_be_hidden
    }
}
