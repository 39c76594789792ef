//! Faults of the file system that a test can cause without privileges.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;

use rustix::fs::OFlags;

pub fn make_fifo(path: &Path) {
    assert!(Command::new("mkfifo").arg(path).status().unwrap().success());
}

/// Makes a FIFO that takes no more until the result is read. Reading that never waits.
pub fn full_fifo(path: &Path) -> File {
    make_fifo(path);
    let no_waiting = OFlags::NONBLOCK.bits().cast_signed();
    let mut fifo = File::options().read(true).write(true).custom_flags(no_waiting).open(path).unwrap();
    while fifo.write(b"\n").is_ok() {}
    fifo
}

/// The same command, run by a shell after `set_up`, which may set limits or redirect its output. A write past the
/// limit on a file's size fails as on a full disk, and does not kill the program.
pub fn after(set_up: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.arg("-c").arg(format!("trap '' XFSZ; {set_up} && exec \"$@\"")).arg("sh");
    shell.arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    if let Some(folder) = command.get_current_dir() {
        shell.current_dir(folder);
    }
    shell
}
