//! A running policy-sync.

use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::envoy::VMS;
use crate::process::Process;
use crate::{client, program, until, value_in};

pub struct PolicySync {
    pub process: Process,
    pub address: SocketAddr,
    program: PathBuf,
    arguments: Vec<OsString>,
}

impl PolicySync {
    pub async fn start(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        Self::start_at("127.0.0.1:0".parse().unwrap(), arguments).await
    }

    pub async fn start_at(
        address: SocketAddr,
        arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Self {
        Self::run(program("policy-sync"), address, arguments).await
    }

    /// `program` may be that of another release.
    pub async fn run(
        program: PathBuf,
        address: SocketAddr,
        arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Self {
        let arguments: Vec<_> = arguments.into_iter().map(|argument| argument.as_ref().to_owned()).collect();
        let mut command = Command::new(&program);
        let mut process = Process::spawn(command.args(&arguments).args(["--listen", &address.to_string()]));
        let line: Value = serde_json::from_str(&process.line_with(r#""message":"listening""#).await).unwrap();
        Self { process, address: line["address"].as_str().unwrap().parse().unwrap(), program, arguments }
    }

    /// Kills it if it still runs, and starts it again on the same port.
    pub async fn restart(&mut self) {
        self.process.kill();
        *self = Self::run(self.program.clone(), self.address, &self.arguments).await;
    }

    /// As `restart`, but nobody reads its log.
    pub async fn restart_unread(&mut self) {
        self.process.kill();
        let mut command = Command::new(&self.program);
        self.process = Process::spawn_unread(
            command.args(&self.arguments).args(["--listen", &self.address.to_string()]),
        );
        until("policy-sync listens", async || std::net::TcpStream::connect(self.address).is_ok()).await;
    }

    pub async fn get(&self, path: &str) -> reqwest::Response {
        client::http1().get(format!("http://{}{path}", self.address)).send().await.unwrap()
    }

    /// By its name after `toolgate_sync_`, labels included.
    pub async fn metric(&self, name: &str) -> u64 {
        value_in(&self.get("/metrics").await.text().await.unwrap(), &format!("toolgate_sync_{name}"))
    }

    /// Waits until every VM of one Envoy has the current policy.
    pub async fn delivered(&self) {
        until("every worker has the policy", async || self.metric("filters_waiting").await >= VMS).await;
    }

    /// Makes a change that alters the rendered policy in one step, and waits until every VM has it.
    pub async fn deliver(&self, change: impl AsyncFnOnce()) {
        let answers = async || self.metric(r#"polls_total{result="changed"}"#).await;
        self.delivered().await;
        let before = answers().await;
        change().await;
        until("every worker is sent the change", async || answers().await >= before + VMS).await;
        self.delivered().await;
    }
}
