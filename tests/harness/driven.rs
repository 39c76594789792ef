//! A peer that takes one command a line, and answers each with a line of JSON.

use std::io::Write;
use std::process::Command;

use serde_json::{Value, json};

use crate::process::Process;
use crate::{eventually, repo, tool};

pub struct Driven(Process);

impl Driven {
    /// `script` is a file in `tests/peers/`.
    pub fn start(script: &str) -> Self {
        Self(Process::spawn(Command::new(tool("bin/node")).arg(repo("tests/peers").join(script))))
    }

    /// The official TypeScript SDK, connected with these options of `driven-client.mjs`.
    pub async fn client(options: Value) -> Self {
        let mut client = Self::start("driven-client.mjs");
        let connected = client.ask(json!(["connect", options])).await;
        assert!(connected["protocol"].is_string(), "{connected}");
        client
    }

    pub async fn ask(&mut self, command: Value) -> Value {
        let answered = self.0.stdout().lines().count();
        writeln!(self.0.stdin(), "{command}").unwrap();
        eventually(&format!("the peer has done {command}"), async || {
            assert_eq!(self.0.exit_status(), None, "the peer ended");
            serde_json::from_str(self.0.stdout().lines().nth(answered)?).ok()
        })
        .await
    }

    /// `allowed`, or the reason for the refusal, or else the whole answer.
    pub async fn call(&mut self, tool: &str) -> String {
        let answer = self.ask(json!(["call", tool, {"message": "hello", "a": 1, "b": 2}])).await;
        let error = &answer["error"];
        // The SDK's error for a link to open keeps only the message.
        let asks_for_consent =
            error["message"].as_str().is_some_and(|text| text.starts_with("consent_required: "));
        match error["reason"].as_str().or(asks_for_consent.then_some("consent_required")) {
            Some(reason) => reason.to_owned(),
            None if answer["is_error"] == false => "allowed".to_owned(),
            None => answer.to_string(),
        }
    }
}

impl Drop for Driven {
    /// Lets the peer end the programs that it has started.
    fn drop(&mut self) {
        self.0.close_stdin();
        let started = std::time::Instant::now();
        while self.0.exit_status().is_none() && started.elapsed().as_secs() < 10 {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}
