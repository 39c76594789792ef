//! Decides again about a use that began earlier: one whose reply is still coming, or whose task or stream the
//! caller comes back to.

use toolgate_mcp::judge::Judge;
use toolgate_policy::{Action, Assume, Circumstances, Evaluator, Fact, Item, ItemKind};

use super::verdict::Finding;

pub struct Use {
    pub(super) kind: ItemKind,
    pub(super) name: String,
    pub(super) arguments: Fact<String>,
}

impl Use {
    /// Uses of which only the items are still known.
    pub fn of_items(items: Vec<(ItemKind, String)>) -> Vec<Self> {
        items.into_iter().map(|(kind, name)| Self { kind, name, arguments: Fact::Unknown }).collect()
    }

    pub fn item(&self) -> Item<'_> {
        Item::new(self.kind, &self.name)
    }

    fn arguments(&self) -> Fact<&str> {
        match &self.arguments {
            Fact::Known(json) => Fact::Known(json),
            Fact::Absent => Fact::Absent,
            Fact::Unknown => Fact::Unknown,
        }
    }
}

/// The first of the uses that is no longer allowed. Arguments that are no longer known count in the caller's favour,
/// since they were allowed once.
pub(super) fn lost_use<'a>(
    judge: &Judge<'a>,
    method: &'a str,
    uses: &'a [Use],
    mut circumstances: Circumstances<'a>,
) -> Option<Finding<'a>> {
    if uses.is_empty() {
        return None;
    }
    if uses.iter().any(|one| one.arguments == Fact::Unknown) {
        circumstances.assume = Assume::Best;
    }
    let evaluator = Evaluator::new(judge.server, judge.caller, circumstances);
    let mut judged = uses.iter().filter(|one| judge.server.rules().judges(one.kind.into()));
    judged.find_map(|one| {
        let decision = evaluator.decide(Action::Use(one.item(), one.arguments()));
        (!decision.allowed).then(|| Finding::of(method, Some(one.item()), decision, judge))
    })
}
