//! The system under the soak run, and what is done to it. Two replicas of policy-sync watch a real API server, and
//! two Envoys reach them through a balancer of connections.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use serde_json::json;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::balancer::Balancer;
use toolgate_tests::envoy::VMS;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::until;
use toolgate_tests::wire::{Connection, Server, reply};

use crate::clients::{MARK, Tally};
use crate::model::{Probe, SPARE_SESSIONS};
use crate::policy::{self, NOTES};
use crate::proxy::Proxy;

/// Every fault comes within this many cycles.
pub const TURNS: usize = 3;

pub struct System {
    /// The first runs throughout, so that its memory can be followed. The second is restarted.
    pub proxies: [Proxy; 2],
    /// The same holds for these.
    pub replicas: [PolicySync; 2],
    balancer: Balancer,
    api: ApiServer,
    tally: Arc<Tally>,
    upstream: Server,
}

impl System {
    pub async fn start(tally: Arc<Tally>) -> Self {
        let counter = tally.clone();
        let list = reply(
            200,
            &json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": [{"name": "read_note"}, {"name": MARK}]}})
                .to_string(),
        );
        let done = reply(200, r#"{"jsonrpc":"2.0","id":1,"result":{}}"#);
        let upstream = Server::start("127.0.0.1:0".parse().unwrap(), move |request| {
            let body = String::from_utf8_lossy(&request.body[..request.body.len().min(200)]);
            counter.leaks.fetch_add(body.contains(MARK).into(), Relaxed);
            if body.contains("tools/list") { list.clone() } else { done.clone() }
        });
        let api = ApiServer::start().await;
        policy::write_first_version(&api).await;
        let replica =
            async |front| PolicySync::start(["--kubeconfig", &api.kubeconfig(front), "--write-status"]).await;
        let replicas = [replica("a").await, replica("b").await];
        let balancer = Balancer::start(&replicas.each_ref().map(|replica| replica.address)).await;
        let proxy = async || Proxy::start(balancer.address, upstream.address).await;
        let proxies = [proxy().await, proxy().await];
        let system = Self { proxies, replicas, balancer, api, tally, upstream };
        for proxy in &system.proxies {
            system.has_latest(proxy).await;
        }
        system.announce_proxies();
        system
    }

    /// Each fault once, with changes to the policy before, during and after. The two slowest take turns.
    pub async fn cycle(&mut self, number: usize) {
        for _ in 0..3 {
            self.change().await;
        }
        self.stall_and_cut_watches(["a", "b"][number % 2]).await;
        self.resume_watches_out_of_order().await;

        if number.is_multiple_of(TURNS) {
            self.restart_and_restore_etcd(number / TURNS).await;
        } else {
            self.api.command("restart-etcd").await;
            self.change().await;
        }

        self.replicas[1].process.kill();
        self.change().await;
        self.serve_garbage().await;
        self.replicas[1].restart_unread().await;
        if number % TURNS == 1 {
            // The replica whose log is stuck must deliver this change.
            self.api.command("flap a").await;
        }
        self.change().await;
        self.api.command("permit a").await;

        self.proxies[0].replace_listener();
        self.change().await;
        self.proxies[0].drained().await;
        self.restart_a_proxy().await;
    }

    async fn stall_and_cut_watches(&self, front: &str) {
        self.api.command(&format!("freeze {front}")).await;
        self.change().await;
        // What the watches held back is lost.
        for command in ["cut", "thaw"] {
            self.api.command(&format!("{command} {front}")).await;
        }
        self.change().await;
    }

    /// etcd is restarted for a backup. The restore then loses a grant, and takes the revision back by more than the
    /// next round raises it.
    async fn restart_and_restore_etcd(&self, number: usize) {
        self.api.command("backup").await;
        self.api.command("pass 200").await;
        self.api.apply(&policy::grant_to("lost", number)).await;
        for proxy in &self.proxies {
            self.comes_to(proxy, &[(Probe::Lost(number), 200)]).await;
        }
        self.api.command("restore").await;
        self.change().await;
        for proxy in &self.proxies {
            self.comes_to(proxy, &[(Probe::Lost(number), 403)]).await;
        }
        self.tally.versions.restores.store(number + 1, SeqCst);
    }

    /// Both replicas get a grant back well before the deny that was written first.
    async fn resume_watches_out_of_order(&self) {
        let on_both = async |command: &str, rest: &str| {
            for front in ["a", "b"] {
                self.api.command(&format!("{command} {front} {rest}")).await;
            }
        };
        on_both("refuse", "").await;
        let round = self.tally.versions.begun.load(SeqCst);
        policy::write_round(&self.api, &self.tally.versions, true).await;
        on_both("forbid", "toolhiveauthorizationpolicies").await;
        on_both("accept", "").await;
        for proxy in &self.proxies {
            self.comes_to(
                proxy,
                &[(Probe::Session(round), 401), (Probe::Guest(round), 403), (Probe::Barred(round), 403)],
            )
            .await;
        }
        on_both("permit", "").await;
        self.confirm().await;
    }

    /// As in a rolling update, the new Envoy takes traffic before the old one stops.
    async fn restart_a_proxy(&mut self) {
        // A new Envoy takes the first policy that it is offered, so no replica may be behind what is confirmed.
        for replica in &self.replicas {
            until("the replica is connected", async || replica.metric("source_connected").await == 1).await;
        }
        let versions = &self.tally.versions;
        let (proxy, ()) = tokio::join!(
            Proxy::start(self.balancer.address, self.upstream.address),
            policy::write_round(&self.api, versions, false)
        );
        self.has_latest(&proxy).await;
        let old = std::mem::replace(&mut self.proxies[1], proxy);
        self.announce_proxies();
        old.require_no_failed_vm().await;
        drop(old);
        self.confirm().await;
    }

    fn announce_proxies(&self) {
        *self.tally.proxies.write().unwrap() = self.proxies.iter().map(|proxy| proxy.envoy.address).collect();
    }

    async fn change(&self) {
        policy::write_round(&self.api, &self.tally.versions, false).await;
        self.confirm().await;
    }

    async fn confirm(&self) {
        for proxy in &self.proxies {
            self.has_latest(proxy).await;
        }
        self.tally.versions.confirmed.store(self.tally.versions.begun.load(SeqCst), SeqCst);
    }

    /// It asks after the last write of each kind.
    async fn has_latest(&self, proxy: &Proxy) {
        let version = self.tally.versions.begun.load(SeqCst);
        self.comes_to(
            proxy,
            &[(Probe::Guest(version), 200), (Probe::Session(version + SPARE_SESSIONS - 1), 200)],
        )
        .await;
    }

    /// Forty new connections in a row all but surely meet both workers.
    async fn comes_to(&self, proxy: &Proxy, answers: &[(Probe, u16)]) {
        let has_them = |_| {
            let Ok(mut connection) = Connection::open(proxy.envoy.address) else { return false };
            answers.iter().all(|(probe, status)| {
                let answer = connection.ask(&probe.request()).ok();
                assert!(answer != Some(200) || !matches!(probe, Probe::Barred(_)), "{probe:?} was allowed");
                answer == Some(*status)
            })
        };
        until(&format!("every worker gives {answers:?}"), async || (0..40).all(has_them)).await;
    }

    /// Stands in for policy-sync until the filters have been sent each kind of rubbish. Several would open
    /// the server to everyone, if a filter took them.
    async fn serve_garbage(&self) {
        let opening = |schema: u32, rules: &str| {
            format!(
                r#"{{"schema":{schema},"seal":{{"root":1,"cursor":"","age":0}},"servers":{{"{NOTES}":{{"len":1,"shards":[[0,2,{rules}]]}}}}}}"#
            )
        };
        let open = r#"{"default_allow":true}"#;
        let bodies = [
            String::new(),
            "<html>".to_owned(),
            "[".repeat(100_000),
            opening(1, open),
            opening(2, open),
            opening(1, r#"{"default_allow":true,"only_if":1}"#),
            opening(1, open)[..90].to_owned(),
        ];
        let (replies, served) = (bodies.map(|body| reply(200, &body)), Arc::new(AtomicUsize::new(0)));
        let (count, counter) = (replies.len().max(VMS as usize), served.clone());
        let _impostor = Server::start(self.replicas[1].address, move |_| {
            replies[counter.fetch_add(1, Relaxed) % replies.len()].clone()
        });
        until("the filters have had every kind of garbage", async || served.load(Relaxed) >= count).await;
    }
}
