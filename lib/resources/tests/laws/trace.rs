//! The trace of a decision agrees with the decision, whatever the policy, the caller and the action.

use std::cell::RefCell;
use std::collections::BTreeSet;

use toolgate_policy::trace::{Check, CheckResult, Trace};
use toolgate_policy::{Action, Assume, Circumstances, Decision, Evaluator, Fact, Item, Reason};

use crate::home;
use crate::runner::for_all;
use crate::world::{ITEMS, NOW, askers, world};

/// The check that gives each reason, as the manual states it.
fn check_of(reason: Reason) -> Check {
    use Reason::*;
    match reason {
        MissingIdentity => Check::CallerIdentified,
        MissingSession | SessionNotFound | SessionRevoked | SessionExpired => Check::SessionLive,
        NotVisible => Check::Visible,
        ToolDenied | PromptDenied | ResourceDenied => Check::NotForbidden,
        NoMatchingGrant => Check::PermitNamesCaller,
        ToolNotGranted | PromptNotGranted | ResourceNotGranted => Check::PermitCoversItem,
        ToolSideEffectUnknown => Check::EffectDeclared,
        SideEffectNotAllowed => Check::EffectAllowed,
        ConditionFailed => Check::ConditionsHold,
        TrustTooLow => Check::TrustSuffices,
        InsufficientScope => Check::HasScopes,
        other => panic!("the evaluator never gives {other}"),
    }
}

fn applies(check: Check, action: Action<'_>) -> bool {
    let is_for_tools = matches!(check, Check::EffectDeclared | Check::TrustSuffices);
    match action {
        Action::Identify => check <= Check::SessionLive,
        Action::Connect | Action::Resume => {
            check <= Check::Visible || matches!(check, Check::PermitNamesCaller | Check::HasScopes)
        }
        Action::List(_) if check == Check::HasScopes => false,
        Action::Use(item, _) | Action::List(item) => matches!(item, Item::Tool(_)) || !is_for_tools,
    }
}

fn assert_agrees(trace: &Trace<'_>, decision: &Decision<'_>, action: Action<'_>, default_allow: bool) {
    let failed = (!decision.allowed).then(|| check_of(decision.reason));
    let waived = Check::ALL.into_iter().find_map(|check| match trace.outcome(check) {
        CheckResult::Waived(reason) => Some(reason),
        _ => None,
    });
    for check in Check::ALL {
        let expected = match (failed, waived) {
            (Some(failed), _) if failed == check => CheckResult::Failed(decision.reason),
            (Some(failed), _) if failed < check => CheckResult::NotReached,
            (_, Some(reason)) if check_of(reason) == check => CheckResult::Waived(reason),
            (_, Some(reason)) if check_of(reason) < check && check != Check::HasScopes => {
                CheckResult::Skipped
            }
            _ if applies(check, action) => CheckResult::Passed,
            _ => CheckResult::Skipped,
        };
        assert_eq!(trace.outcome(check), expected, "{check:?} of {action:?}: {decision:?}");
    }
    let is_listing = matches!(action, Action::List(_));
    assert!(waived.is_none() || default_allow || is_listing, "{action:?}: {trace:?}");
    if decision.allowed && !is_listing {
        assert_eq!(waived.unwrap_or(Reason::Allowed), decision.reason, "{action:?}");
    }
    match failed {
        Some(Check::PermitNamesCaller) if !matches!(action, Action::Connect) => {
            assert!(trace.permits.is_empty())
        }
        Some(Check::ConditionsHold) => assert!(!trace.conditions.is_empty()),
        Some(Check::HasScopes) => assert!(!trace.missing_scopes.is_empty()),
        _ => {}
    }
}

#[test]
fn the_trace_and_the_decision_always_agree() {
    let (failed, waived) = (RefCell::new(BTreeSet::new()), RefCell::new(BTreeSet::new()));
    for_all(200, (world(), askers()), |(objects, askers)| {
        let server = home(&objects);
        // One trace serves every decision, which shows that nothing of an earlier one stays in it.
        let mut trace = Trace::default();
        for (asker, assume) in askers.iter().flat_map(|asker| [(asker, Assume::Best), (asker, Assume::Worst)])
        {
            let circumstances =
                Circumstances { now: NOW, session: asker.session, assume, ..Default::default() };
            let evaluator = || Evaluator::new(&server, &asker.caller, circumstances);
            let json = asker.n.map(|n| format!(r#"{{"n":{n}}}"#));
            let arguments = Fact::from(json.as_deref());
            let on_items = ITEMS.map(|item| {
                [Action::Use(item, arguments), Action::Use(item, Fact::Unknown), Action::List(item)]
            });
            for action in on_items.into_iter().flatten().chain([Action::Identify, Action::Connect]) {
                let decision = evaluator().decide_with(action, &mut trace);
                assert_eq!(
                    decision,
                    evaluator().decide(action),
                    "tracing changed the decision on {action:?}"
                );
                assert_agrees(&trace, &decision, action, server.rules().default_allow);
                failed.borrow_mut().extend(trace.failure().map(|(check, _)| check));
                let is_waived = |check: &Check| matches!(trace.outcome(*check), CheckResult::Waived(_));
                waived.borrow_mut().extend(Check::ALL.into_iter().filter(is_waived));
            }
        }
    });
    // Every check failed in some case, except the first, which needs a server that does not exist.
    assert_eq!(failed.into_inner(), Check::ALL[1..].iter().copied().collect());
    assert!(waived.into_inner().is_superset(&[Check::PermitNamesCaller, Check::PermitCoversItem].into()));
}
