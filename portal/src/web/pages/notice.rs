//! The notice at the top of a page, which says what the last form did. The form passes it on as a word in the URL.

use maud::{Markup, html};
use toolgate_access::ending::Gap;

use crate::actions::revocation::Revoked;

/// Stands before the words for the gaps, if the agent cannot use those with the key that it had.
const KEY_ENDED: &str = "key";

/// `revoked` if the agent is stopped, and otherwise the words for the gaps, with dots between them.
pub fn of_revocation(Revoked { had_key, gaps }: &Revoked) -> String {
    if gaps.all.is_empty() {
        return "revoked".to_owned();
    }
    let mut words: Vec<_> = gaps.all.iter().map(|gap| gap.word()).collect();
    if *had_key && !gaps.same_requests_pass {
        words.insert(0, KEY_ENDED);
    }
    words.join(".")
}

pub fn show(done: &str) -> Option<Markup> {
    let sentence = match done {
        "saved" => "Saved.",
        "revoked" => "Revoked.",
        "deleted" => "Deleted.",
        "joined" => "You have joined the team.",
        "asked" => "The team's owners will see your request.",
        "declined" => "You have declined the invitation.",
        "removed" => "Removed from the team.",
        _ => return not_stopped(done),
    };
    Some(html! { p.notice role="status" { (sentence) } })
}

fn not_stopped(done: &str) -> Option<Markup> {
    let has = |wanted: &str| done.split('.').any(|word| word == wanted);
    let gaps: Vec<_> = Gap::ALL.into_iter().filter(|gap| has(gap.word())).collect();
    if gaps.is_empty() {
        return None;
    }
    let headline = if has(KEY_ENDED) {
        "The key no longer works. But if the agent can also sign in, it is not stopped."
    } else {
        "The approval is withdrawn, but the agent is not stopped."
    };
    Some(html! {
        div.notice.caution role="alert" {
            strong { (headline) }
            @for gap in gaps { div { (gap.advice()) } }
        }
    })
}
