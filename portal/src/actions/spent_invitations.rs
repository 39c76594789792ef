//! Joining a team, or leaving it, ends all of the person's invitations to it.
//!
//! The portal knows a person's e-mail address only while that person is asking. So it cannot always tell which
//! invitations are theirs. It then records that the person may accept none of those that are open by address.

use std::collections::BTreeSet;

use toolgate_resources::types::{Invitation, MAX_SPENT, SpentInvitations, TeamSpec, Time, non_empty};

use crate::person::Person;

pub fn is_for(invitation: &Invitation, person: &Person) -> bool {
    let has_the_address =
        |invited: &str| person.verified_email().is_some_and(|own| own.eq_ignore_ascii_case(invited));
    match non_empty(&invitation.human_id) {
        Some(human) => human == person.id,
        None => non_empty(&invitation.email).is_some_and(has_the_address),
    }
}

/// Whether the invitation was already open when the person last joined or left.
pub fn includes(team: &TeamSpec, invitation: &Invitation, human: &str) -> bool {
    let covers = |spent: &SpentInvitations| invitation.expires_at.millis() <= spent.up_to.millis();
    team.spent_invitations.iter().any(|spent| spent.human_id == human && covers(spent))
}

/// A new invitation ends after all that are spent, even if it is made in the same second or by a slower clock.
pub fn end_for_a_new_one(team: &TeamSpec, wanted: Time) -> Time {
    let earliest = team.spent_invitations.iter().map(|spent| spent.up_to.millis().saturating_add(1000));
    Time::at(earliest.fold(wanted.millis(), i64::max))
}

/// Ends the invitations, and the requests to join, of everyone who has joined or left between `before` and `team`.
pub fn record(before: &TeamSpec, team: &mut TeamSpec, asking: &Person) {
    let ids =
        |team: &TeamSpec| BTreeSet::from_iter(team.members.iter().map(|member| member.human_id.clone()));
    let moved = &ids(before) ^ &ids(team);
    team.join_requests.retain(|request| !moved.contains(&request.human_id));
    team.invitations.retain(|invitation| {
        let names = |human: &String| {
            non_empty(&invitation.human_id) == Some(human)
                || non_empty(&invitation.email).is_some_and(|address| address.eq_ignore_ascii_case(human))
        };
        !(moved.iter().any(names) || moved.contains(&asking.id) && is_for(invitation, asking))
    });

    let by_address = team.invitations.iter().filter(|invitation| invitation.email.is_some());
    let ends: BTreeSet<_> = by_address.map(|invitation| invitation.expires_at.millis()).collect();
    let (Some(first), Some(last)) = (ends.first(), ends.last()) else {
        team.spent_invitations.clear();
        return;
    };
    team.spent_invitations.retain(|spent| spent.up_to.millis() >= *first && !moved.contains(&spent.human_id));
    // It is rounded up, since an invitation that someone wrote by hand may end within a second.
    let up_to = Time::at(last.saturating_add(999));
    team.spent_invitations.extend(moved.into_iter().map(|human_id| SpentInvitations { human_id, up_to }));
    if team.spent_invitations.len() > MAX_SPENT {
        team.invitations.retain(|invitation| invitation.email.is_none());
        team.spent_invitations.clear();
    }
}
