//! The costliest conditions that compile, on bodies near the 4 MiB limit.

use std::time::Duration;

use serde_json::{Value, json};
use toolgate_tests::wire::Connection;

use crate::policy::{ROUTED, SMALL, Source};
use crate::rig::Rig;
use crate::samples::{Samples, table};

const BYTES: usize = 4_190_000;

/// What it does, the condition, and the arguments. A padded argument keeps its small part readable.
fn cases() -> [(&'static str, String, Value); ROUTED] {
    let repeated = |clause: &str| vec![clause; 1020 / (clause.len() + 2)].join("||");
    let padded = |a: Value| json!({"pad": "x".repeat(BYTES - a.to_string().len()), "a": a});
    let keys = |prefix: &str, size: usize| {
        (0..BYTES / size).map(|n| (format!("{prefix}{n:06}"), json!(0))).collect::<Value>()
    };
    [
        ("None", "true".to_owned(), padded(json!(1))),
        ("An amount limit", "arguments.a < 0".to_owned(), padded(json!(1))),
        (
            "Nested loops",
            "arguments.a.exists(x, arguments.a.exists(y, x + y < 0))".to_owned(),
            padded(json!(vec![1; 5000])),
        ),
        (
            "Nested loops that make text",
            "arguments.a.exists(x, arguments.a.exists(y, string(x) + string(y) == ''))".to_owned(),
            padded(json!(vec![1; 5000])),
        ),
        (
            "Time zones in a loop",
            "arguments.a.exists(x, arguments.a.exists(y, now.getDayOfYear('Asia/Tokyo') < 0))".to_owned(),
            padded(json!(vec![1; 5000])),
        ),
        (
            "A wide pattern",
            repeated("arguments.a.matches('(a|aa|a?){40}b')"),
            padded(json!("a".repeat(2500))),
        ),
        (
            "Substring searches",
            repeated("arguments.a.contains('aaaaaaab')"),
            padded(json!("a".repeat(1 << 20))),
        ),
        (
            "Two million numbers, read again and again",
            repeated("size(arguments.a.b)<0"),
            json!({"a": {"b": vec![0; BYTES / 2]}}),
        ),
        ("380,000 keys", repeated("has(arguments.a.z)"), json!({"a": keys("", 11)})),
        (
            "Keys that need Unicode folding",
            repeated("has(arguments.a.z)"),
            json!({"a": keys(&"ΐ".repeat(40), 91)}),
        ),
    ]
}

pub async fn run(rig: &Rig) {
    let (size, cases) = (SMALL, cases());
    let auth = json!({});
    let objects = size.objects(&auth).enumerate().map(|(position, mut object)| {
        if object["kind"] == "MCPAccessGrant" && position > size.servers {
            object["spec"]["when"] = cases[position - size.servers].1.as_str().into();
        }
        object
    });
    let source = Source::start(objects).await;
    let envoy = rig.start_toolgate(&source).await;
    table(&["Condition", "Status", "Envoy's CPU, ms"]);
    for (n, (what, _, arguments)) in cases.iter().enumerate() {
        let body = format!(
            r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"name":"read_note","arguments":{arguments}}}}}"#
        );
        let (call, mut connection) = (size.call(n, &body, None), Connection::open(envoy.address).unwrap());
        let status = if n == 0 { 200 } else { 403 };
        let once = |_| {
            let before = envoy.process.cpu_time();
            assert_eq!(connection.ask(&call).unwrap(), status, "{what}");
            // The kernel adds a thread's time to its total when it next rests.
            std::thread::sleep(Duration::from_millis(5));
            (envoy.process.cpu_time() - before).as_secs_f64() * 1000.0
        };
        println!("| {what} | {status} | {} |", Samples((0..9).map(once).collect()).show(1));
    }
    println!("\nVM memory after these: {:.1} MiB", crate::growth::largest_vm(&envoy).await);
}
