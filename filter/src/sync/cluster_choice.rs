//! Which Envoy cluster a poll goes to, while policy-sync is moving from one port to another.
//!
//! Helm changes the proxies and policy-sync at the same moment. A new filter can therefore start while only the
//! old pods of policy-sync run, and those do not have the new port.

use toolgate_policy::Millis;

use crate::settings::PolicySync;

/// For how long the former cluster is used before the new one is tried again.
const RETRY_AFTER: Millis = 3000;

#[derive(Default)]
pub struct ClusterChoice {
    /// The new cluster has answered, so the former one is never used again.
    has_moved: bool,
    use_former_before: Millis,
    is_using_former: bool,
}

impl ClusterChoice {
    pub fn choose<'a>(&mut self, sync: &'a PolicySync, now: Millis) -> &'a str {
        let former = sync
            .former_cluster
            .as_ref()
            .filter(|former| !self.has_moved && now < self.use_former_before && now / 1000 < former.until);
        self.is_using_former = former.is_some();
        former.map_or(&sync.cluster, |former| &former.name)
    }

    /// Takes the outcome of a poll to the cluster that was chosen last.
    pub fn note(&mut self, has_answered: bool, now: Millis) {
        match (self.is_using_former, has_answered) {
            (false, true) => self.has_moved = true,
            (false, false) => self.use_former_before = now + RETRY_AFTER,
            (true, true) => {}
            (true, false) => self.use_former_before = 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_former_cluster_serves_only_until_the_new_one_answers_or_its_time_is_up() {
        let sync = r#"{"cluster": "new", "formerCluster": {"name": "old", "until": 100}}"#;
        let sync: PolicySync = serde_json::from_str(sync).unwrap();
        let chosen = |polls: &[(Millis, bool)]| {
            let mut choice = ClusterChoice::default();
            let mut names = Vec::new();
            for &(now, has_answered) in polls {
                names.push(choice.choose(&sync, now));
                choice.note(has_answered, now);
            }
            names
        };
        let moving = [(0, false), (20, true), (2000, true), (4000, true), (5000, false), (5020, false)];
        assert_eq!(chosen(&moving), ["new", "old", "old", "new", "new", "new"]);
        assert_eq!(chosen(&[(0, false), (20, false), (40, false)]), ["new", "old", "new"]);
        assert_eq!(chosen(&[(100_000, false), (100_020, false)]), ["new", "new"]);
    }
}
