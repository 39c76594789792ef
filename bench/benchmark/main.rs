//! The benchmark. `docs/reference/performance.md` has the method and the figures.
//!
//!     bench [requests] [growth] [conditions] [cluster] [fleet] [crossings] [catalog]
//!           [--rounds N] [--only TEXT] [--chart FILE] [--other-module FILE] [--workers N]
//!
//! With no part named it runs them all. It needs Linux and two cores: Envoy gets one, and all else the other.

mod catalog;
mod chart;
mod cluster;
mod conditions;
mod contenders;
mod crossings;
mod fleet;
mod growth;
mod load;
mod policy;
mod requests;
mod rig;
mod samples;
mod variants;

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let option =
        |name: &str| arguments.iter().skip_while(|argument| *argument != name).nth(1).map(String::as_str);
    let rounds = option("--rounds").map_or(9, |rounds| rounds.parse().expect("--rounds takes a number"));
    let parts = ["requests", "growth", "conditions", "cluster", "fleet", "crossings", "catalog"]
        .map(|part| arguments.iter().any(|argument| argument == part));
    let [requests, growth, conditions, cluster, fleet, crossings, catalog] =
        if parts.contains(&true) { parts } else { [true; 7] };

    let other_module = option("--other-module")
        .map(|file| &*std::fs::read(file).expect("--other-module takes a file").leak());

    // Before any thread is started, so that they all inherit the core.
    let rig = rig::Rig::new();
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap().block_on(
        async {
            if requests {
                requests::run(&rig, rounds, option("--only"), option("--chart"), other_module).await;
            }
            if growth {
                growth::run(&rig, rounds).await;
            }
            if conditions {
                conditions::run(&rig).await;
            }
            if crossings {
                crossings::run(&rig).await;
            }
            if catalog {
                catalog::run(&rig).await;
            }
            if cluster {
                cluster::run(&rig).await;
            }
            if fleet {
                fleet::run(
                    &rig,
                    option("--workers")
                        .map_or(3000, |count| count.parse().expect("--workers takes a number")),
                    option("--only"),
                )
                .await;
            }
        },
    );
}
