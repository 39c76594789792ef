//! The parts of the reference that are generated from the code. `make docs` rewrites them.

use std::process::Command;

use schemars::generate::SchemaSettings;
use serde_json::{Value, json};
use toolgate_filter::settings::Settings;
use toolgate_resources::crds;
use toolgate_resources::types::Kind;
use toolgate_tests::{program, repo};

use crate::read;
use crate::schema_table::{prose, table};

const START: &str =
    "<!-- Generated from the code by `make docs`. Do not edit until the closing comment. -->\n";
const END: &str = "<!-- End of the generated part. -->\n";

/// Fails unless the page has `content` between its two comments. With `UPDATE_DOCS` set, it puts it there.
fn assert_current(page: &str, content: &str) {
    let old = read(page);
    let parts = old.split_once(START).and_then(|(before, rest)| Some((before, rest.split_once(END)?.1)));
    let (before, after) = parts.unwrap_or_else(|| panic!("{page} needs these comments:\n{START}{END}"));
    let new = format!("{before}{START}\n{}\n\n{END}{after}", content.trim());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(repo(page), new).unwrap();
    } else {
        let first = old.lines().zip(new.lines()).find(|(old, new)| old != new);
        assert!(old == new, "{page} is stale: run `make docs`. The first difference: {first:#?}");
    }
}

#[test]
fn the_resources_are_as_their_schemas_say() {
    assert_current("docs/reference/resources.md", &Kind::ALL.map(resource).join("\n"));
}

fn resource(kind: Kind) -> String {
    let definition = &crds::definition(kind)["spec"];
    let schema = &definition["versions"][0]["schema"]["openAPIV3Schema"];
    let short_names = definition["names"]["shortNames"].as_array().unwrap().iter();
    format!(
        "## {}\n\n{}\n\nAPI version: `{}`. Scope: {}. Short name: `{}`. The fields of `spec`:\n\n{}",
        kind.name(),
        prose(schema["description"].as_str().unwrap()),
        kind.api_version(),
        definition["scope"].as_str().unwrap().to_lowercase(),
        short_names.filter_map(Value::as_str).collect::<Vec<_>>().join("` or `"),
        table(&schema["properties"]["spec"]),
    )
}

fn settings_schema() -> Value {
    let generator = SchemaSettings::default().with(|settings| settings.inline_subschemas = true);
    generator.into_generator().into_root_schema_for::<Settings>().into()
}

#[test]
fn the_settings_are_as_their_type_says() {
    assert_current("docs/reference/filter.md", &table(&settings_schema()));
}

/// Some defaults are written into the schema by hand, because their types cannot be serialized.
#[test]
fn a_setting_given_its_documented_default_changes_nothing() {
    let parsed = |settings: &Value| {
        let settings = Settings::parse(settings.to_string().as_bytes(), None).unwrap();
        format!("{settings:?}")
    };
    let least = json!({"policySync": {"cluster": "policy-sync"}});
    for (name, field) in settings_schema()["properties"].as_object().unwrap() {
        if let Some(default) = field.get("default") {
            let mut explicit = least.clone();
            explicit[name] = default.clone();
            assert_eq!(parsed(&explicit), parsed(&least), "{name}");
        }
    }
}

#[test]
fn the_command_lines_are_as_their_help_says() {
    let programs = ["toolgate", "policy-sync", "toolgate-portal"].map(|name| help(name, &[]));
    assert_current("docs/reference/command-line.md", &programs.concat());
}

/// A section with the help that clap prints for a command, followed by one for each of its subcommands.
fn help(name: &str, subcommands: &[&str]) -> String {
    let output = Command::new(program(name)).args(subcommands).arg("--help").env_clear().output().unwrap();
    assert!(output.status.success(), "{name} {subcommands:?}: {output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    let lines: Vec<_> = text.lines().map(str::trim_end).collect();

    let level = if subcommands.is_empty() { "##" } else { "###" };
    let title = [&[name], subcommands].concat().join(" ");
    let mut sections = format!("{level} {title}\n\n```text\n{}\n```\n\n", lines.join("\n"));
    let listed = lines.iter().skip_while(|line| **line != "Commands:").skip(1);
    for line in listed.take_while(|line| !line.is_empty()) {
        // A line that is indented further continues the description above it.
        let child = line.strip_prefix("  ").unwrap().split(' ').next().unwrap();
        if !matches!(child, "" | "help") {
            sections += &help(name, &[subcommands, &[child]].concat());
        }
    }
    sections
}
