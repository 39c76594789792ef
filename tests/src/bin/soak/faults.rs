//! The system under the soak run, and what is done to it.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use serde_json::json;
use tempfile::TempDir;
use toolgate_tests::client::call;
use toolgate_tests::envoy::{self, Config, Envoy, VMS};
use toolgate_tests::manifests::{self, grant, server, session};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::wire::{Connection, Server, reply};
use toolgate_tests::{replace_file, until};

use crate::clients::{MARK, STEADY, Tally, in_session};

const NOTES: &str = "team/notes";

pub struct System {
    pub envoy: Envoy,
    sync: PolicySync,
    config: Config,
    tally: Arc<Tally>,
    folder: TempDir,
    _upstream: Server,
}

impl System {
    pub async fn start(tally: Arc<Tally>) -> Self {
        let (folder, counter) = (tempfile::tempdir().unwrap(), tally.clone());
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
        write_policy(&folder, 0);
        let sync = PolicySync::start([PathBuf::from("--files"), folder.path().join("policy.yaml")]).await;

        let mut config = Config::shipped(&[sync.address]);
        config.cluster("upstream", upstream.address);
        config.route("/team/notes", "upstream", Some(NOTES));
        config.manager()["access_log"][0]["typed_config"]["path"] = "/dev/null".into();
        // Otherwise Envoy closes a connection after each 400, and none lives long enough to show a relapse.
        config.manager()["http_protocol_options"] =
            json!({"override_stream_error_on_invalid_http_message": true});
        config.load_module_from(folder.path());
        // The listener comes from a file that Envoy watches, so that it can be replaced.
        write_listener(&folder, &mut config, 0);
        let mut bootstrap = config.clone();
        bootstrap.json["static_resources"].as_object_mut().unwrap().remove("listeners");
        bootstrap.json["node"] = json!({"id": "soak", "cluster": "soak"});
        bootstrap.json["dynamic_resources"] =
            json!({"lds_config": {"path_config_source": {"path": folder.path().join("listeners.json")}}});
        let envoy =
            Envoy::start_with(bootstrap, Command::new(envoy::binary()).args(["--drain-time-s", "1"])).await;
        sync.delivered().await;
        Self { envoy, sync, config, tally, folder, _upstream: upstream }
    }

    /// Each fault once, with revocations before, during and after.
    pub async fn cycle(&mut self, number: usize) {
        for _ in 0..5 {
            self.confirm(self.revoke_next()).await;
        }

        self.sync.process.kill();
        let session = self.revoke_next();
        self.serve_garbage().await;
        self.sync.restart().await;
        self.confirm(session).await;

        let reloads = self.envoy.stat("listener_manager.listener_modified").await;
        write_listener(&self.folder, &mut self.config, number + 1);
        self.confirm(self.revoke_next()).await;
        until("the old listener has drained", async || {
            self.envoy.stat("listener_manager.listener_modified").await > reloads
                && self.envoy.stat("listener_manager.total_filter_chains_draining").await == 0
        })
        .await;
    }

    fn revoke_next(&self) -> usize {
        let session = self.tally.revoked.load(SeqCst);
        write_policy(&self.folder, session + 1);
        session
    }

    /// Forty new connections in a row all but surely meet both workers.
    async fn confirm(&self, session: usize) {
        let request = in_session(&format!("s{session}"), &call("read_note").to_string());
        let is_refused = |_| {
            Connection::open(self.envoy.address)
                .and_then(|mut connection| connection.ask(&request))
                .is_ok_and(|status| status == 401)
        };
        until("the session is refused everywhere", async || (0..40).all(is_refused)).await;
        self.tally.revoked.store(session + 1, SeqCst);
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
        let _impostor = Server::start(self.sync.address, move |_| {
            replies[counter.fetch_add(1, Relaxed) % replies.len()].clone()
        });
        until("the filters have had every kind of garbage", async || served.load(Relaxed) >= count).await;
    }
}

/// Sessions before `revoked` are revoked, and after a while deleted.
fn write_policy(folder: &TempDir, revoked: usize) {
    let tools = json!([{"name": "read_note", "sideEffect": "read"}, {"name": "pay", "sideEffect": "read"}, {"name": MARK, "sideEffect": "destructive"}]);
    let rules = json!([{"name": "read_note", "decision": "allow"}, {"name": "pay", "decision": "allow", "when": "arguments.amount < 100"}]);
    let mut objects = vec![
        server(NOTES, json!({"tools": tools, "session": {"required": true}})),
        grant(NOTES, "g", json!({"toolRules": rules})),
        session(NOTES, STEADY, json!({})),
    ];
    objects.extend(
        (revoked.saturating_sub(20)..revoked + 20)
            .map(|n| session(NOTES, &format!("s{n}"), json!({"revoked": n < revoked}))),
    );
    replace_file(&folder.path().join("policy.yaml"), manifests::text(&objects));
}

fn write_listener(folder: &TempDir, config: &mut Config, version: usize) {
    let mut listener = config.set("maxBodyBytes", (1_000_000 + version).into()).listener().clone();
    listener["@type"] = "type.googleapis.com/envoy.config.listener.v3.Listener".into();
    replace_file(&folder.path().join("listeners.json"), json!({"resources": [listener]}).to_string());
}
