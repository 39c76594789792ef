//! What the commands do with FIFOs, full disks and huge files.

use std::process::Command;

use serde_json::json;
use toolgate_tests::faults::{after, make_fifo};
use toolgate_tests::manifests::{USER, grant, server, text};
use toolgate_tests::process::Process;
use toolgate_tests::{program, repo};

use crate::run::{NOTES, Ran, command, saved};

#[tokio::test]
async fn a_fifo_in_a_folder_is_skipped_with_a_note() {
    let folder = tempfile::tempdir().unwrap();
    let cases = json!({"cases": [{"caller": {"human": USER}, "call": {"tool": "read_note"}, "expect": {"decision": "allow"}}]});
    let policy = text(&[server("a/notes", json!({})), grant("a/notes", "reader", json!({})), cases]);
    std::fs::write(folder.path().join("policy.yaml"), policy).unwrap();
    make_fifo(&folder.path().join("f.yaml"));
    for line in ["check --strict", "test", "who-can -f"] {
        let mut process = Process::spawn(command(line).arg(folder.path()));
        assert_eq!(process.wait().await.code(), Some(0), "{line}");
        process.line_with("skipped: this is not a regular file").await;
    }
}

#[tokio::test]
async fn a_pipe_that_is_named_by_itself_is_read_by_a_command_and_refused_by_a_service() {
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    make_fifo(&pipe);
    let mut service = Command::new(program("policy-sync"));
    let mut service = Process::spawn(service.args(["--listen=127.0.0.1:0", "--files"]).arg(&pipe));
    assert!(!service.wait().await.success());
    service.line_with("pipe is neither a regular file nor a folder").await;

    let mut check = Process::spawn(command("check").arg(&pipe));
    std::fs::write(&pipe, std::fs::read(repo(NOTES)).unwrap()).unwrap();
    check.line_with("7 objects, 0 errors").await;
}

#[test]
fn a_file_that_does_not_fit_on_the_disk_stays_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    let module = folder.path().join("filter.wasm");
    std::fs::write(&module, "the last release").unwrap();
    let mut write = Command::new(program("policy-sync"));
    write.args(["module", "--output"]).arg(&module);
    let ran = Ran::of(&mut after("ulimit -f 1", &write));
    assert!(ran.code != 0 && ran.stderr.contains(&format!("cannot write {}", module.display())), "{ran}");
    assert!(std::fs::read(&module).unwrap() == b"the last release");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    Ran::of(&mut write).exits(0);
    assert!(std::fs::read(&module).unwrap() == policy_sync::MODULE);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
fn a_huge_manifest_is_refused_within_a_gibibyte() {
    let items = format!("[{}]", "1,".repeat(300));
    let huge = format!(
        "- &a {items}\n{}{}",
        "- *a\n".repeat(49_000),
        "# a comment to fill the file\n".repeat(1_580_000)
    );
    assert!(huge.len() > 46_000_000);
    let faulty = format!("[{{spec: 1}}, {}]", "1,".repeat(250_000));
    for (content, words) in
        [(huge, "more than 5000000 values"), (faulty, "more than 250000 errors and warnings")]
    {
        let file = saved(content);
        let ran =
            Ran::of(&mut after("ulimit -d 1048576 && ulimit -t 80", &command(&format!("check {file}"))));
        assert!(ran.code == 1 && ran.stdout.contains(words), "{words}: {:.500}", ran.to_string());
    }
}
