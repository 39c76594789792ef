//! The law "an ending is final": once a revocation or a removal is reported as done, nothing that was issued before it
//! brings the access back.
//!
//! Each seed is one person with a server and a team, who takes random steps in the real portal. After every step, real
//! Envoy judges all that the person was ever issued. `LAW_SEED` and `LAW_STEPS` make the search another, or longer.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value, json};
use toolgate_tests::client::Reply;
use toolgate_tests::manifests::grant;
use toolgate_tests::visitor::Visitor;

use crate::local::{Credential, Local, api_key, approve, delete, guarded, press_revoke};
use crate::site::{outcome, text};

const SEEDS: u64 = 8;
const AGENTS: [&str; 2] = ["desktop", "editor"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Limit {
    Absent,
    None,
    MaxLifetime,
    IdleTimeout,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Live,
    /// It may have run out, or have ended with another of its series.
    Unsure,
    Ended,
}

struct Issued {
    answer: Value,
    agent: &'static str,
    series: usize,
    /// The number of the API key that asked for it.
    api_key: Option<usize>,
    state: State,
}

struct Walk<'a> {
    local: &'a Local,
    /// The name of the person, and of the server.
    name: String,
    by_link: bool,
    team: String,
    visitor: Visitor,
    rng: Rng,
    steps: Vec<String>,
    limit: Limit,
    api_keys: Vec<(Credential, String)>,
    sessions: Vec<Issued>,
    barred: BTreeSet<&'static str>,
    is_member: bool,
    /// The routes that accept the invitations which were made before the last removal, and since.
    invitations: [Vec<String>; 2],
    /// How many calls were rightly allowed, and how many rightly refused.
    judged: [usize; 2],
}

/// A request for a session, drawn before it is sent so that it can cross another request.
struct Request {
    api_key: Option<usize>,
    agent: &'static str,
    renews: Option<usize>,
    with_key: bool,
}

impl<'a> Walk<'a> {
    async fn start(local: &'a Local, seed: u64) -> Self {
        let name = format!("seed-{seed}");
        let team = local.must(&Credential::named("owner"), "POST /teams", json!({"name": name})).await;
        let mut visitor = local.visitor(&name).await;
        let mut walk = Self {
            local,
            by_link: seed.is_multiple_of(2),
            team: text(&team["id"]).to_owned(),
            api_keys: vec![api_key(&mut visitor).await],
            name,
            visitor,
            rng: Rng::with_seed(seed),
            steps: Vec::new(),
            limit: Limit::Absent,
            sessions: Vec::new(),
            barred: BTreeSet::new(),
            is_member: false,
            invitations: Default::default(),
            judged: [0; 2],
        };
        walk.set_limit(Limit::None).await;
        walk
    }

    async fn step(&mut self) {
        let chosen = (!self.sessions.is_empty()).then(|| self.rng.usize(..self.sessions.len()));
        match (self.rng.u8(..20), chosen) {
            (0..=3, Some(at)) => self.ask(self.sessions[at].agent, Some(at)).await,
            (4 | 5, Some(at)) => self.revoke(at, false).await,
            (6 | 7, Some(at)) => self.revoke(at, true).await,
            (8 | 16, _) => self.revoke_api_key().await,
            (9..=11, _) => self.approve().await,
            (12 | 13, _) => self.join_or_leave().await,
            (14 | 15, _) => {
                let others = [Limit::Absent, Limit::MaxLifetime, Limit::IdleTimeout];
                let other = self.rng.choice(others).unwrap();
                self.set_limit(if self.limit == Limit::None { other } else { Limit::None }).await;
            }
            _ => {
                let agent = self.rng.choice(AGENTS).unwrap();
                self.ask(agent, None).await;
            }
        }
    }

    async fn set_limit(&mut self, limit: Limit) {
        self.steps.push(format!("limit {limit:?}"));
        let mut session = if self.by_link { json!({"consent": "portal"}) } else { json!({"required": true}) };
        match limit {
            Limit::MaxLifetime => session["maxLifetime"] = "1s".into(),
            Limit::IdleTimeout => session["idleTimeout"] = "1s".into(),
            Limit::Absent | Limit::None => {}
        }
        let mut policy = guarded(&self.name, &self.name, json!({"session": session}));
        let of_the_team = json!({"subject": {"teamID": self.team}, "allowedSideEffects": ["destructive"]});
        policy.push(grant(&format!("a/{}", self.name), &self.team, of_the_team));
        self.local.edit(&self.name, if limit == Limit::Absent { &[] } else { &policy }).await;
        self.limit = limit;
    }

    fn draw(&mut self, agent: &'static str, renews: Option<usize>) -> Request {
        let api_key = self.rng.bool().then_some(self.api_keys.len() - 1);
        Request { api_key, agent, renews, with_key: self.rng.u8(..4) > 0 }
    }

    async fn send(&self, request: &Request) -> Reply {
        let typed = Credential::named(&self.name).with("x-mcp-team-id", &self.team);
        // A header with the team would make its sender a member, so only those who ask for a key type it.
        let named = if request.with_key { typed } else { Credential::named(&self.name) };
        let credential = request.api_key.map_or(named, |number| self.api_keys[number].0.clone());
        let mut more = json!({"key": request.with_key});
        if let Some(at) = request.renews {
            more["renews"] = self.sessions[at].answer["name"].clone();
        }
        self.local.consent(&credential, &self.name, request.agent, more).await
    }

    fn record(&mut self, request: &Request, reply: &Reply) {
        let Request { api_key, agent, renews, .. } = *request;
        self.steps.push(format!("ask {agent} by {api_key:?} renewing {renews:?}: {}", outcome(reply)));
        assert!(reply.status < 500, "{reply:?}\n{self}");
        if reply.status != 200 {
            return;
        }
        assert!(!self.barred.contains(agent), "a program has approved a revoked agent\n{self}");
        let was_ended = renews.is_some_and(|at| self.sessions[at].state == State::Ended);
        assert!(!was_ended, "an ended session was renewed\n{self}");
        if reply.json()["reused"] == false {
            let series = renews.map_or(self.sessions.len(), |at| self.sessions[at].series);
            let state = if self.limit == Limit::None { State::Live } else { State::Unsure };
            self.sessions.push(Issued { answer: reply.json(), agent, series, api_key, state });
        }
    }

    async fn ask(&mut self, agent: &'static str, renews: Option<usize>) {
        let request = self.draw(agent, renews);
        let reply = self.send(&request).await;
        self.record(&request, &reply);
    }

    /// A renewal is in flight meanwhile. Under the button Revoke, it may be a request for a new session.
    async fn revoke(&mut self, at: usize, by_button: bool) {
        let Issued { agent, series, state, .. } = self.sessions[at];
        let answer = self.sessions[at].answer.clone();
        let renews = (!by_button || self.rng.bool()).then_some(at);
        let request = self.draw(agent, renews);
        let mut visitor = self.visitor.clone();
        let revoke = async {
            if by_button {
                press_revoke(&mut visitor, &answer).await;
            } else {
                self.local.must(&Credential::named(&self.name), &delete(&answer), Value::Null).await;
            }
            assert_ne!(
                self.local.read_with(&answer).await,
                "200",
                "session {at} was reported as ended\n{self}"
            );
        };
        let (reply, ()) = tokio::join!(self.send(&request), revoke);
        self.record(&request, &reply);
        self.steps.push(format!("revoke {at}, by the button: {by_button}"));
        let ends = |one: &&mut Issued| one.series == series || by_button && one.agent == agent;
        for one in self.sessions.iter_mut().filter(ends) {
            one.state = State::Ended;
        }
        self.barred.extend((by_button || state == State::Live).then_some(agent));
    }

    async fn revoke_api_key(&mut self) {
        let number = self.api_keys.len() - 1;
        let agent = self.rng.choice(AGENTS).unwrap();
        let request = Request { api_key: Some(number), ..self.draw(agent, None) };
        let earlier = self.send(&request).await;
        self.record(&request, &earlier);
        let person = Credential::named(&self.name);
        let (reply, _) = tokio::join!(
            self.send(&request),
            self.local.must(&person, &self.api_keys[number].1, Value::Null)
        );
        self.record(&request, &reply);
        self.steps.push(format!("revoke the API key {number}"));
        let of_the_key = self.sessions.iter().filter(|one| one.api_key == Some(number));
        let touched: BTreeSet<_> = of_the_key.map(|one| one.series).collect();
        for one in
            self.sessions.iter_mut().filter(|one| touched.contains(&one.series) && one.state == State::Live)
        {
            one.state = if one.api_key == Some(number) { State::Ended } else { State::Unsure };
        }
        self.api_keys.push(api_key(&mut self.visitor).await);
    }

    async fn approve(&mut self) {
        if let Some(agent) = self.barred.first().copied().filter(|_| self.limit != Limit::Absent) {
            self.steps.push(format!("approve {agent}"));
            approve(&mut self.visitor, &self.name, agent).await;
            self.barred.remove(agent);
        }
    }

    async fn join_or_leave(&mut self) {
        let owner = Credential::named("owner");
        let members = format!("/teams/{}/members", self.team);
        self.steps.push(format!("member: {}", !self.is_member));
        if self.is_member {
            self.local.must(&owner, &format!("DELETE {members}/{}", self.name), Value::Null).await;
            let [ended, open] = &mut self.invitations;
            ended.append(open);
        } else {
            let body = json!({"humanID": self.name});
            let invited = self
                .local
                .must(&owner, &format!("POST /teams/{}/invitations", self.team), body.clone())
                .await;
            let accept = format!("POST /teams/invitations/{}/accept", text(&invited["token"]));
            if self.rng.bool() {
                self.local.must(&Credential::named(&self.name), &accept, Value::Null).await;
            } else {
                self.local.must(&Credential::named("admin"), &format!("POST {members}"), body).await;
            }
            self.invitations[1].push(accept);
        }
        self.is_member = !self.is_member;
    }

    async fn check(&mut self) {
        let person = Credential::named(&self.name);
        for accept in &self.invitations[0] {
            assert_eq!(self.local.ask(&person, accept, Value::Null).await.status, 404, "{self}");
        }
        for (at, one) in self.sessions.iter().enumerate() {
            let outcome = self.local.read_with(&one.answer).await;
            if one.state == State::Ended {
                assert_ne!(outcome, "200", "session {at} has ended\n{self}");
                self.judged[1] += 1;
            } else if one.state == State::Live && self.limit == Limit::None {
                assert_eq!(outcome, "200", "session {at} is live\n{self}");
                self.judged[0] += 1;
            }
            if !self.is_member {
                let outcome = self.local.call(&Credential::of(&one.answer), &self.name, "drop_notes").await;
                assert_ne!(outcome, "200", "session {at} has the team\n{self}");
            }
        }
    }

    /// With every limit lifted, an agent whose button was pressed last has no way in.
    async fn finish(mut self) -> [usize; 2] {
        for agent in AGENTS {
            if let Some(at) = self.sessions.iter().position(|one| one.agent == agent) {
                self.revoke(at, true).await;
            }
        }
        self.set_limit(Limit::None).await;
        self.check().await;
        for agent in self.barred.clone() {
            self.ask(agent, None).await;
            let caller = Credential::named(&self.name).with("x-mcp-agent-id", agent);
            assert_ne!(self.local.call(&caller, &self.name, "read_note").await, "200", "{self}");
        }
        self.judged
    }
}

impl std::fmt::Display for Walk<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:\n  {}", self.name, self.steps.join("\n  "))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_ending_is_final() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse::<u64>().unwrap());
    let first = setting("LAW_SEED", 0);
    let local = Local::start(&[]).await;
    let walk = async |seed| {
        let mut walk = Walk::start(&local, seed).await;
        for _ in 0..setting("LAW_STEPS", 30) {
            walk.step().await;
            walk.check().await;
        }
        walk.finish().await
    };
    let judged = futures::future::join_all((first..first + SEEDS).map(walk)).await;
    let [allowed, refused] = [0, 1].map(|at| judged.iter().map(|counts| counts[at]).sum::<usize>());
    assert!(allowed > 50 && refused > 50, "too little was tried: {allowed} allowed, {refused} refused");
}
