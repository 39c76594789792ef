//! Runs `toolgate`, away from the user's own cluster.

use std::io::{Seek, Write};
use std::process::Command;

use serde_json::Value;
use toolgate_tests::process::Process;
use toolgate_tests::{envoy, program, repo};

/// Relative to the repository, where commands run.
pub const PAYMENTS: &str = "examples/payments/policy.yaml";
pub const NOTES: &str = "tests/commands/notes.yaml";

/// `line` is split at spaces.
pub fn command(line: &str) -> Command {
    let mut command = Command::new(program("toolgate"));
    command.args(line.split_whitespace()).current_dir(repo("")).env("KUBECONFIG", "/dev/null");
    for name in ["KUBERNETES_SERVICE_HOST", "CLICOLOR_FORCE", "NO_COLOR"] {
        command.env_remove(name);
    }
    command
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub fn run(line: &str) -> Ran {
    feed(line, "")
}

pub fn feed(line: &str, input: impl AsRef<[u8]>) -> Ran {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
    Ran::of(command(line).stdin(file))
}

/// A file that lasts as long as the value. It displays as its path.
pub struct Saved(tempfile::NamedTempFile);

pub fn saved(content: impl AsRef<[u8]>) -> Saved {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(content.as_ref()).unwrap();
    Saved(file)
}

impl std::fmt::Display for Saved {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.path().display().fmt(f)
    }
}

/// `toolgate up` once it is ready, and its URL.
pub async fn up(flags: &str) -> (Process, String) {
    let mut command = command(&format!("up --listen 127.0.0.1:0 {flags}"));
    let mut process = Process::spawn(command.env("TOOLGATE_ENVOY", envoy::binary()));
    let url = process.url_after("ready").await;
    (process, url)
}

/// The commands with what each printed, for a snapshot.
pub fn transcript(prefix: &str, lines: &[&str]) -> String {
    lines.iter().map(|line| format!("$ {line}\n{}\n", run(&format!("{prefix} {line}")))).collect()
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code().unwrap(), stdout, stderr }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{self}");
        self
    }

    #[track_caller]
    pub fn fails_with(self, words: &str) {
        assert!(self.code == 2 && self.stderr.contains(words) && self.stdout.is_empty(), "{words}: {self}");
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("not JSON: {self}"))
    }
}

impl std::fmt::Display for Ran {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mark = if self.stderr.is_empty() { "" } else { "(stderr)\n" };
        writeln!(f, "{}{mark}{}(exit {})", self.stdout, self.stderr, self.code)
    }
}
