//! Runs the commands of a page in one shell, as a reader would, and compares what they print.
//!
//! Each `sh` block is a step, and the `text` block after it is its whole output. With no such block, the step
//! must print nothing. A word after `sh`, which readers do not see, changes that:
//!
//! - `skip`: the step is not run, because it builds toolgate or needs a cluster.
//! - `retry`: the step is repeated until its output matches, because it waits for a change to reach Envoy.

use std::io::Write;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Instant;

use pulldown_cmark::{CodeBlockKind, Event, Parser, Tag};
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;
use toolgate_tests::process::Process;
use toolgate_tests::{PATIENCE, envoy, eventually, program, repo};

use crate::read;

const TUTORIAL: &str = "docs/tutorial.md";
/// The ports that the pages use. Each run replaces them with free ones.
const PORTS: [&str; 2] = ["8000", "8080"];
const DONE: &str = "(the step is done)\n";

#[tokio::test]
async fn the_tutorial() {
    Shell::start().follow(&read(TUTORIAL)).await;
}

#[tokio::test]
async fn the_readme() {
    Shell::start().follow(&read("README.md")).await;
}

#[tokio::test]
async fn finding_out_why_a_call_is_refused() {
    Shell::start().follow(&read("docs/tasks/why-refused.md")).await;
}

#[tokio::test]
async fn moving_from_observe_to_enforce() {
    let (mut shell, tutorial) = (Shell::start(), read(TUTORIAL));
    shell.follow(tutorial.split_once("\n## 3. ").unwrap().0).await;
    shell.follow(&read("docs/tasks/observe-to-enforce.md")).await;
}

#[tokio::test]
async fn testing_a_policy() {
    Shell::start().follow(&read("docs/tasks/test-a-policy.md")).await;
}

struct Step {
    commands: String,
    output: String,
    mode: String,
}

fn steps(markdown: &str) -> Vec<Step> {
    let (mut steps, mut events) = (Vec::new(), Parser::new(markdown));
    while let Some(event) = events.next() {
        let Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(info))) = event else { continue };
        let lines = events.by_ref().map_while(|event| match event {
            Event::Text(text) => Some(text.into_string()),
            _ => None,
        });
        let text: String = lines.collect();
        match info.split_once(' ').unwrap_or((&info, "")) {
            ("sh", mode @ ("" | "retry" | "skip")) => {
                steps.push(Step { commands: text, output: String::new(), mode: mode.to_owned() });
            }
            ("sh", mode) => panic!("unknown word after `sh`: {mode}"),
            ("text", _) => steps.last_mut().expect("output before any command").output += &text,
            _ => {}
        }
    }
    steps.retain(|step| step.mode != "skip");
    steps
}

/// Hides the time of day with which `toolgate up` starts a line, and how long the call took.
fn without_clock(output: &str) -> String {
    let lines = output.lines().map(|line| match line.split_once(' ') {
        Some((first, rest)) if first.parse::<jiff::civil::Time>().is_ok() && first.contains(':') => rest,
        _ => line,
    });
    let without_duration = |line: &str| match line.split_once(" ms  ") {
        Some((before, after)) => {
            format!("{}N ms  {after}", before.trim_end_matches(|c: char| c.is_ascii_digit()))
        }
        None => line.to_owned(),
    };
    lines.map(without_duration).collect::<Vec<_>>().join("\n")
}

/// Bash at the root of the repository, in a process group that ends when this is dropped.
struct Shell {
    bash: Process,
    ports: [String; 2],
    _scratch: TempDir,
}

impl Shell {
    fn start() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let programs = program("toolgate").parent().unwrap().display().to_string();
        let mut bash = Command::new("bash");
        bash.current_dir(repo("")).process_group(0).env_clear();
        bash.env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
        bash.env("TMPDIR", scratch.path()).env("KUBECONFIG", "/dev/null");
        bash.env("TOOLGATE_ENVOY", envoy::binary());
        let listeners = PORTS.map(|_| TcpListener::bind("127.0.0.1:0").unwrap());
        let ports = listeners.map(|listener| listener.local_addr().unwrap().port().to_string());
        Self { bash: Process::spawn(&mut bash), ports, _scratch: scratch }
    }

    async fn follow(&mut self, markdown: &str) {
        let steps = steps(markdown);
        assert!(!steps.is_empty(), "the page has no step to run");
        for Step { commands, output, mode } in steps {
            let (commands, expected) = (self.with_own_ports(&commands), self.with_own_ports(&output));
            let started = Instant::now();
            loop {
                let printed = self.run(&commands).await;
                if without_clock(&printed) == without_clock(&expected) {
                    break;
                }
                let may_retry = mode == "retry" && started.elapsed() < PATIENCE;
                assert!(may_retry, "{commands}\nprinted:\n{printed}\nbut the page shows:\n{expected}");
            }
        }
    }

    fn with_own_ports(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for (shown, own) in PORTS.iter().zip(&self.ports) {
            for before in ["127.0.0.1:", "--port "] {
                text = text.replace(&format!("{before}{shown}"), &format!("{before}{own}"));
            }
        }
        text
    }

    /// What the commands print, on standard output and standard error together.
    async fn run(&mut self, commands: &str) -> String {
        let earlier = self.bash.stdout().len();
        write!(self.bash.stdin(), "{{\n{commands}}} 2>&1 </dev/null\nprintf '{DONE}'\n").unwrap();
        eventually(&format!("these commands end:\n{commands}"), async || {
            assert_eq!(self.bash.exit_status(), None, "the shell ended at:\n{commands}");
            Some(self.bash.stdout()[earlier..].strip_suffix(DONE)?.to_owned())
        })
        .await
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let group = Pid::from_raw(self.bash.id().try_into().unwrap()).unwrap();
        _ = kill_process_group(group, Signal::TERM);
    }
}
