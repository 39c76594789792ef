//! Steady load on a gateway's governed and ungoverned hosts, of which no request may go wrong.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinSet;
use toolgate_tests::client::{self, call};
use toolgate_tests::manifests::AS_USER;
use toolgate_tests::until;

use crate::cases::FORBIDDEN;
use crate::mesh::Mesh;

/// Clients that keep sending, some on new connections and some on kept ones. It counts each kind of result.
pub struct Load {
    results: Arc<Mutex<BTreeMap<String, u64>>>,
    _clients: JoinSet<()>,
}

impl Load {
    pub fn start(gateway: SocketAddr) -> Self {
        let (results, mut clients) = (Arc::<Mutex<BTreeMap<_, _>>>::default(), JoinSet::new());
        let kinds =
            [("payments", "read_note", "200"), ("payments", "drop_notes", FORBIDDEN), ("site", "any", "200")];
        for ((host, tool, expected), kept) in kinds.into_iter().flat_map(|kind| [(kind, 0), (kind, 1)]) {
            let (host, results) = (format!("{host}.example.test"), results.clone());
            let http =
                client::builder().resolve(&host, gateway).pool_max_idle_per_host(kept).build().unwrap();
            clients.spawn(async move {
                let mut pace = tokio::time::interval(Duration::from_millis(20));
                pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
                loop {
                    pace.tick().await;
                    let request = client::post(&http, &format!("http://{host}/mcp"), &[AS_USER])
                        .body(call(tool).to_string());
                    let outcome = match request.send().await {
                        Ok(reply) => {
                            let (status, headers) = (reply.status().as_u16(), reply.headers().clone());
                            client::Reply { status, headers, body: reply.text().await.unwrap_or_default() }
                                .outcome()
                        }
                        Err(error) => format!("{error:?}"),
                    };
                    let result = if outcome == expected {
                        "right".to_owned()
                    } else {
                        format!("{host} {tool}: {outcome}")
                    };
                    *results.lock().unwrap().entry(result).or_default() += 1;
                }
            });
        }
        Self { results, _clients: clients }
    }

    /// Lets the load run on for a while after a step, and then requires that all of it had the right result.
    pub async fn has_been_right(&self, mesh: &Mesh, step: &str) {
        let count = || self.results.lock().unwrap().values().sum::<u64>();
        let before = count();
        until("the load has gone on", async || count() > before + 600).await;
        let results = std::mem::take(&mut *self.results.lock().unwrap());
        println!("{:?}, {step}: {results:?}", mesh.platform);
        assert_eq!(Vec::from_iter(results.keys()), ["right"], "{step}");
        let is_forbidden = |body: &[u8]| String::from_utf8_lossy(body).contains("drop_notes");
        assert!(!mesh.servers.take().iter().any(|(_, request)| is_forbidden(&request.body)), "{step}");
    }
}
