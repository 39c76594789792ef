//! A child process with its output in files. It is killed, by its ID, when dropped.

use std::fs::File;
use std::io::{PipeReader, Write};
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::eventually;

pub struct Process {
    child: Child,
    name: String,
    folder: TempDir,
    unread_log: Option<PipeReader>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with(command, None)
    }

    /// Its standard error is a pipe that is full, and that nobody reads.
    pub fn spawn_unread(command: &mut Command) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        let mut filler = writer.try_clone().unwrap();
        std::thread::spawn(move || while filler.write_all(&[b'\n'; 4096]).is_ok() {});
        let mut process = Self::spawn_with(command, Some(writer.into()));
        process.unread_log = Some(reader);
        process
    }

    fn spawn_with(command: &mut Command, log: Option<Stdio>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = |name| File::options().create(true).append(true).open(folder.path().join(name)).unwrap();
        let name = command.get_program().display().to_string();
        let log_file = file("stderr");
        let child = command
            .stdin(Stdio::piped())
            .stdout(file("stdout"))
            .stderr(log.unwrap_or(log_file.into()))
            .spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {name}: {error}"));
        Self { child, name, folder, unread_log: None }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The CPU time of all its threads, to the nanosecond. Linux only.
    pub fn cpu_time(&self) -> Duration {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
        let stats =
            threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        Duration::from_nanos(stats.map(|stat| stat.split(' ').next().unwrap().parse::<u64>().unwrap()).sum())
    }

    /// In MiB: `VmRSS` for now, or `VmHWM` for the peak. Linux only.
    pub fn memory(&self, field: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
    }

    pub fn stdin(&mut self) -> &mut ChildStdin {
        self.child.stdin.as_mut().unwrap()
    }

    pub fn close_stdin(&mut self) {
        self.child.stdin = None;
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.folder.path().join(name)).unwrap()).into_owned()
    }

    /// The first whole line, on either output, that holds `text`.
    pub async fn line_with(&mut self, text: &str) -> String {
        eventually(&format!("{} prints {text:?}", self.name), async || {
            let ended = self.exit_status();
            let outputs = [self.stdout(), self.stderr()];
            let mut lines = outputs.iter().flat_map(|output| output.split_inclusive('\n'));
            let found = lines
                .find(|line| line.contains(text) && line.ends_with('\n'))
                .map(|line| line.trim_end().to_owned());
            assert!(found.is_some() || ended.is_none(), "{} ended before it printed {text:?}", self.name);
            found
        })
        .await
    }

    /// The URL that ends the line with `word`, such as `listening` or `ready`.
    pub async fn url_after(&mut self, word: &str) -> String {
        self.line_with(&format!("{word} http")).await.rsplit(' ').next().unwrap().to_owned()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub async fn wait(&mut self) -> ExitStatus {
        eventually(&format!("{} ends", self.name), async || self.exit_status()).await
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub async fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait().await
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.stderr();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- {}\n{}", self.name, lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}
