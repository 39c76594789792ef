//! `toolgate who-can`.

use serde_json::json;
use toolgate_tests::manifests::{grant, server, text};

use crate::run::{NOTES, PAYMENTS, feed, transcript};

#[test]
fn it_lists_subjects_for_a_tool_and_for_a_server() {
    let lines = [
        "-s notes",
        "-s notes read_note",
        "-s notes write_note",
        "-s notes drop_notes",
        "-s notes read_nte",
        "-n payments list_invoices -o json",
    ];
    insta::assert_snapshot!("who_can", transcript(&format!("who-can -f {NOTES} -f {PAYMENTS}"), &lines));
}

#[test]
fn the_default_and_an_owner_get_rows_though_no_grant_names_them() {
    let cases = [
        (json!({"policy": {"defaultDecision": "allow"}}), json!(["anyone", "team=docs"])),
        (json!({"visibility": "private", "owner": "user-2"}), json!(["human=user-2 team=docs"])),
    ];
    for (spec, expected) in cases {
        let policy = text(&[
            server("a/notes", spec),
            grant("a/notes", "team", json!({"subject": {"teamID": "docs"}})),
        ]);
        let answer = feed("who-can read_note -f - -o json", policy).exits(0).json();
        let subjects: Vec<_> =
            answer["subjects"].as_array().unwrap().iter().map(|row| &row["subject"]).collect();
        assert_eq!(json!(subjects), expected);
    }
}
