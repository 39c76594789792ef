//! Drives the poller with a clock and a policy-sync that the tests control.

use serde_json::json;

use super::*;

struct Rig {
    poller: Poller,
    store: Store,
    settings: Settings,
    /// The ID of the latest call.
    call: u32,
}

impl Rig {
    fn new() -> Self {
        let settings =
            Settings::parse(br#"{"policySync":{"cluster":"sync"},"namespaces":["a"]}"#, None).unwrap();
        Self { poller: Poller::default(), store: Store::default(), settings, call: 0 }
    }

    /// A worker that has an empty policy, whose root is 0, and whose next poll has been held since time 1000.
    fn waiting() -> Self {
        let mut rig = Self::new();
        rig.poll(0).unwrap();
        rig.confirm(0);
        assert_eq!(rig.poll(1000).unwrap().hold, MAX_HOLD);
        rig
    }

    /// The poll that is sent at this time, if any.
    fn poll(&mut self, now: Millis) -> Option<Poll> {
        let mut sent = None;
        self.poller.run(&self.settings, &self.store, now, |body, timeout| {
            let poll: &Poll = sent.insert(serde_json::from_slice(body).unwrap());
            assert!(timeout > poll.hold);
            self.call += 1;
            Some(self.call)
        });
        sent
    }

    /// The first time, from `now` on, at which a poll is sent.
    fn next_poll(&mut self, now: Millis) -> Millis {
        (now..now + 10_000).find(|now| self.poll(*now).is_some()).unwrap()
    }

    fn answer(&mut self, status: Option<u16>, body: &[u8], now: Millis) -> Option<LogLine> {
        self.poller.receive(&mut self.store, &Answer { call: self.call, status, body }, now)
    }

    fn confirm(&mut self, now: Millis) -> Option<LogLine> {
        self.answer(Some(200), &empty_policy("c"), now)
    }
}

fn empty_policy(cursor: &str) -> Vec<u8> {
    json!({"schema": 1, "seal": {"root": 0, "cursor": cursor, "age": 0}}).to_string().into()
}

fn trouble(line: Option<LogLine>) -> String {
    let Some(LogLine::Trouble(cause)) = line else { panic!("no trouble was logged: {line:?}") };
    cause
}

#[test]
fn one_poll_is_open_at_a_time_and_says_what_the_worker_has() {
    let mut rig = Rig::new();
    let first = rig.poll(0).unwrap();
    assert_eq!((first.root, first.inventory.is_some(), &first.scope), (None, true, &rig.settings.scope));
    assert_eq!(rig.poll(4000), None);
    assert_eq!(rig.confirm(4000), None);
    let second = rig.poll(4000).unwrap();
    assert_eq!((second.root, second.inventory, &*second.cursor), (Some(0), None, "c"));
}

#[test]
fn a_poll_is_held_for_a_tenth_of_max_staleness_at_most() {
    let mut settings = Rig::new().settings;
    for (staleness, expected) in [(Some(2000), 200), (Some(900_000), MAX_HOLD), (None, MAX_HOLD)] {
        settings.max_staleness.0 = staleness;
        assert_eq!(hold(&settings), expected);
    }
}

#[test]
fn answers_that_bring_nothing_do_not_make_a_busy_loop() {
    let mut rig = Rig::waiting();
    rig.confirm(1001);
    assert_eq!(rig.next_poll(1001), 1050);
}

#[test]
fn failures_and_conflicts_slow_the_polls_down_to_one_a_second_and_out_of_step() {
    let pauses = |status| {
        let (mut rig, mut now) = (Rig::waiting(), 1000);
        [(); 9].map(|()| {
            rig.answer(status, b"", now);
            let failed = now;
            now = rig.next_poll(failed);
            now - failed
        })
    };
    for status in [None, Some(409), Some(429)] {
        let seen = pauses(status);
        for (pause, least) in seen.into_iter().zip([20, 40, 80, 160, 320, 640, 1000, 1000, 1000]) {
            assert!((least..=least * 3 / 2).contains(&pause), "{seen:?}");
        }
        assert_ne!(seen, pauses(status));
    }
}

#[test]
fn an_outage_is_logged_once_and_polls_are_not_held_until_it_ends() {
    let mut rig = Rig::waiting();
    assert!(trouble(rig.answer(Some(503), b"", 2000)).contains("status 503"));
    assert_eq!(rig.poll(3000).unwrap().hold, 0);
    assert_eq!(rig.answer(Some(503), b"", 3000), None);
    rig.poll(4000).unwrap();
    assert!(trouble(rig.answer(Some(401), b"", 4000)).contains("refused the token"));
    rig.poll(5000).unwrap();
    assert_eq!(rig.confirm(5000), Some(LogLine::Recovered));
    assert_eq!(rig.poll(5000).unwrap().hold, MAX_HOLD);
}

#[test]
fn a_missing_cluster_and_an_unreadable_update_are_logged() {
    let mut rig = Rig::new();
    assert!(trouble(rig.poller.run(&rig.settings, &rig.store, 0, |_, _| None)).contains("`sync`"));
    rig.poll(30).unwrap();
    assert!(trouble(rig.answer(Some(200), br#"{"schema":2}"#, 30)).contains("schema 2"));
    assert_eq!(rig.store.root(), None);
}

#[test]
fn a_replica_that_is_behind_is_not_counted_as_an_outage() {
    let mut rig = Rig::waiting();
    assert!(trouble(rig.answer(Some(409), b"", 1005)).contains("--epoch"));
    assert_eq!(rig.poll(1019), None);
    assert_eq!(rig.poll(1030).unwrap().hold, MAX_HOLD);
}

#[test]
fn a_clock_that_is_set_back_does_not_stop_the_polls() {
    let mut rig = Rig::waiting();
    rig.answer(None, b"", 1_000_000);
    assert_eq!(rig.next_poll(1000), 1000);
}

#[test]
fn an_unknown_key_interrupts_a_held_poll_once_a_second() {
    let mut rig = Rig::waiting();
    rig.store.request_keys(7, 1100);
    assert_eq!(rig.poll(1100).unwrap().refresh, [7]);
    assert_eq!(rig.next_poll(1101), 2100);
    assert_eq!(rig.next_poll(2101), 3100);
    // The request for keys lapses after three seconds.
    assert_eq!(rig.poll(4100), None);
}

#[test]
fn a_worker_that_lags_behind_another_asks_at_once_for_two_seconds() {
    let mut rig = Rig::waiting();
    // The first sight of another root is not enough, since this worker's answer may be on its way.
    rig.poller.compare(Some(9), &rig.store, 1100);
    assert_eq!(rig.poll(1100), None);
    rig.poller.compare(Some(9), &rig.store, 1150);
    assert_eq!(rig.poll(1150).unwrap().hold, 0);
    rig.confirm(1150);
    rig.poller.compare(Some(9), &rig.store, 3100);
    assert_eq!(rig.poll(3100).unwrap().hold, MAX_HOLD);
}

#[test]
fn an_outdated_answer_is_ignored() {
    let mut rig = Rig::waiting();
    let body = empty_policy("outdated");
    rig.poller.receive(&mut rig.store, &Answer { call: rig.call - 1, status: Some(200), body: &body }, 1100);
    assert_eq!(rig.store.poll(1100).cursor, "c");
    // Another configuration of the filter updates the shared store while the poll is open.
    rig.store.apply(&empty_policy("newer"), 1200).unwrap();
    rig.answer(Some(200), &body, 1300);
    assert_eq!(rig.poll(1300).unwrap().cursor, "newer");
}
