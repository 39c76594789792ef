//! The costliest conditions that compile, on bodies near the 4 MiB limit.

use std::time::Duration;

use serde_json::{Value, json};
use toolgate_tests::wire::Connection;

use crate::policy::{ROUTED, SMALL, Source};
use crate::rig::Rig;
use crate::samples::{Samples, table};

const BYTES: usize = 4_190_000;

/// What it does, the condition, and the arguments.
type Case = (&'static str, String, Value);

/// A padded argument keeps its small part readable.
fn cases() -> Vec<Case> {
    let repeated = |clause: &str| vec![clause; 1020 / (clause.len() + 2)].join("||");
    let padded = |a: Value| json!({"pad": "x".repeat(BYTES - a.to_string().len()), "a": a});
    let keys = |prefix: &str, size: usize| {
        (0..BYTES / size).map(|n| (format!("{prefix}{n:06}"), json!(0))).collect::<Value>()
    };
    // Two loops over 300 copies of a value repeat a test until the budget is spent.
    let looped = |what, test: &str, y: Value| {
        (what, format!("arguments.a.exists(x, arguments.a.exists(y, {test}))"), padded(json!(vec![y; 300])))
    };
    let numbers = |from: usize| Vec::from_iter(from..from + 5000);
    vec![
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
        (
            "200,000 numbers, read again and again",
            repeated("size(arguments.a.b)<0"),
            padded(json!({"b": vec![0; 200_000]})),
        ),
        ("Two million escapes", repeated("size(arguments.a)<0"), json!({"a": "\n".repeat(BYTES / 2)})),
        ("A million empty lists", repeated("size(arguments.a)<0"), json!({"a": vec![[0; 0]; BYTES / 3]})),
        ("380,000 keys", repeated("has(arguments.a.z)"), json!({"a": keys("", 11)})),
        (
            "Keys that need Unicode folding",
            repeated("has(arguments.a.z)"),
            json!({"a": keys(&"ΐ".repeat(40), 91)}),
        ),
        looped("`split` and `join`", "y.split('').join() == ''", json!("a".repeat(100))),
        looped("`replace`", "y.replace('a', '') == 'b'", json!("a".repeat(100))),
        looped(
            "`indexOf` and `lastIndexOf`",
            "y.indexOf('aab', 9) + y.lastIndexOf('baa', 999) > 0",
            json!("a".repeat(1000)),
        ),
        looped("`trim` and `substring`", "y.trim() + y.substring(999, 1000) == ''", json!(" ".repeat(1000))),
        looped("`sum`, `min` and `max`", "[y.sum(), y.min(), y.max()].isSorted()", json!(vec![1.5; 20])),
        (
            "Sets",
            "sets.intersects(arguments.a[0], arguments.a[1])".to_owned(),
            padded(json!([numbers(0), numbers(5000)])),
        ),
        looped("Optional values", "y.?k.?k.or(y.?z).orValue(0) == 1", json!({"k": {}})),
        looped(
            "URLs",
            "url(y).getEscapedPath() in url(y).getQuery()",
            json!(format!("https://u@a.test/{}?{}", "%41|".repeat(20), "a=%41&".repeat(5))),
        ),
        looped(
            "Addresses",
            "ip.isCanonical(y) || cidr('::/9').containsIP(ip(y))",
            json!("ffff:0:0:ffff:ffff:ffff:255.255.255.255"),
        ),
        looped(
            "Times as text",
            "string(timestamp(y)) == string(now - timestamp(y))",
            json!("2030-01-01T00:00:00.123456789+01:00"),
        ),
        looped("Doubles as text", "string(double(y)) == ''", json!(2.225_073_858_507_201e-308)),
        looped("A long count in a pattern", "y.matches('^.{1,1000}b')", json!("a".repeat(1000))),
        looped("A wide pattern with a long count", "y.matches('(?:a?){250}b')", json!("a".repeat(100))),
    ]
}

pub async fn run(rig: &Rig) {
    table(&["Condition", "Status", "Envoy's CPU, ms"]);
    let mut memory = 0.0_f64;
    for cases in cases().chunks(ROUTED) {
        memory = memory.max(measure(rig, cases).await);
    }
    println!("\nThe largest VM after these: {memory:.1} MiB");
}

/// Each case takes one of the routed servers. Returns the VM's memory in MiB.
async fn measure(rig: &Rig, cases: &[Case]) -> f64 {
    let size = SMALL;
    let auth = json!({});
    let objects = size.objects(&auth).enumerate().map(|(position, mut object)| {
        if object["kind"] == "MCPAccessGrant"
            && let Some((what, when, _)) = cases.get(position - size.servers).filter(|case| case.1 != "true")
        {
            // A condition that did not compile would be refused too, and at no cost.
            assert_eq!(toolgate_resources::condition::compile(when).err(), None, "{what}");
            object["spec"]["when"] = when.as_str().into();
        }
        object
    });
    let source = Source::start(objects).await;
    let envoy = rig.start_toolgate(&source).await;
    for (n, (what, when, arguments)) in cases.iter().enumerate() {
        let body = format!(
            r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"name":"read_note","arguments":{arguments}}}}}"#
        );
        let (call, mut connection) = (size.call(n, &body, None), Connection::open(envoy.address).unwrap());
        let status = if when == "true" { 200 } else { 403 };
        let once = |_| {
            let before = envoy.process.cpu_time();
            assert_eq!(connection.ask(&call).unwrap(), status, "{what}");
            // The kernel adds a thread's time to its total when it next rests.
            std::thread::sleep(Duration::from_millis(5));
            (envoy.process.cpu_time() - before).as_secs_f64() * 1000.0
        };
        println!("| {what} | {status} | {} |", Samples((0..9).map(once).collect()).show(1));
    }
    crate::growth::largest_vm(&envoy).await
}
