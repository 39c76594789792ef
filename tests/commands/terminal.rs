//! What every command owes a shell: help, completions, colour, and calm before a closed pipe.

use crate::run::{NOTES, Ran, command, run};

const COMMANDS: [&str; 14] = [
    "up",
    "check",
    "test",
    "doctor",
    "explain",
    "who-can",
    "replay",
    "suggest",
    "discover",
    "session create",
    "session list",
    "session revoke",
    "team init",
    "completions",
];

#[test]
fn every_command_has_examples_in_its_help() {
    for name in COMMANDS {
        let help = run(&format!("{name} --help")).exits(0).stdout;
        assert!(help.split_once("Examples:").unwrap().1.contains(&format!("toolgate {name} ")), "{help}");
    }
}

#[test]
fn completions_know_the_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run(&format!("completions {shell}")).exits(0).stdout;
        assert!(script.contains("who-can") && script.contains("fail-on"), "{shell}");
    }
}

#[test]
fn colour_is_there_only_when_it_is_wanted() {
    let line = format!("who-can -f {NOTES}");
    assert!(!run(&line).stdout.contains('\u{1b}'));
    assert!(Ran::of(command(&line).env("CLICOLOR_FORCE", "1")).stdout.contains("\u{1b}[32myes"));
}

#[test]
fn a_closed_pipe_changes_no_exit_code() {
    let refused = format!("explain -f {NOTES} --tool read_note");
    for (line, code) in [("team init a", 0), ("completions bash", 0), (&refused, 1), ("check absent.yaml", 2)]
    {
        let (_, closed) = std::io::pipe().unwrap();
        let status = command(line).stdout(closed.try_clone().unwrap()).stderr(closed).status().unwrap();
        assert_eq!(status.code(), Some(code), "{line}");
    }
}
