//! The policy document. Each line is an answer from policy-sync: one that is refused changes nothing, and
//! whatever is taken can be evaluated, conditions and all. The first line is a call's arguments.

#![no_main]

use toolgate_filter::sync::store::Store;
use toolgate_policy::{Action, Caller, Circumstances, Evaluator, Fact, Item, Membership};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (mut lines, mut store) = (text.lines(), Store::default());
    let arguments = lines.next().unwrap_or_default();
    let caller = Caller {
        human: Some("h".into()),
        teams: vec![Membership::of("t")],
        groups: vec!["g".into()],
        claims: Fact::Known("{}".into()),
        ..Caller::default()
    };
    let circumstances = Circumstances {
        now: 1_900_000_000_000,
        session: Some("s"),
        source: Fact::Known([10, 0, 0, 1].into()),
        ..Default::default()
    };
    let held = |store: &Store| {
        (
            store.root(),
            store.server("a/b").map(|(_, server)| (server.rules().clone(), server.sessions.clone())),
        )
    };
    for answer in lines {
        let before = held(&store);
        if store.apply(answer.as_bytes(), 0).is_err() {
            assert_eq!(held(&store), before);
        }
        store.poll(0);
        store.claimants("h", "/").count();
        let Some((_, server)) = store.server("a/b") else { continue };
        let evaluator = Evaluator::new(server, &caller, circumstances);
        evaluator.decide(Action::Connect);
        for item in [Item::Tool("t"), Item::Prompt("p"), Item::Resource(arguments), Item::Template(arguments)]
        {
            evaluator.decide(Action::Use(item, Fact::Known(arguments)));
            evaluator.decide(Action::List(item));
        }
    }
});
