//! The readers of manifests and cases make no needless copies, and refuse a file that would expand too far.

#![cfg(test)]

use toolgate_resources::manifest::Manifests;
use toolgate_resources::manifest::cases::Cases;

const GRANT: &str = "apiVersion: mcpruntime.org/v1alpha1\nkind: MCPAccessGrant\nmetadata: {name: g}\nspec:\n";
const CASE: &str = "{caller: {}, call: {tool: t}, expect: {decision: deny}}";
const TOO_MUCH_TEXT: &str = "this file has more than 64 MiB of text";
const SKIPPED: &str = "f: skipped: this file is not a Kubernetes manifest\n";

/// What the readers of manifests and of cases say about a file, and how many bytes they allocate in all.
fn read(text: &str) -> (String, u64) {
    let mut told = Vec::new();
    let allocated = allocation_counter::measure(|| {
        let mut cases = Cases::default();
        cases.read("f", text.as_bytes());
        told = [Manifests::from_reader("f", text.as_bytes(), "default").diagnostics, cases.errors].concat();
    });
    (told.iter().map(|message| format!("{message}\n")).collect(), allocated.bytes_total)
}

/// Doubling the size of a file must about double what is allocated. Work that grows with the square of the size
/// would make it four times as much.
fn assert_linear(shape: &str, file: impl Fn(usize) -> String) {
    // The first reading also builds the schemas.
    let [_, small, large] = [1, 500, 1000].map(|size| read(&file(size)).1);
    assert!(large < small * 5 / 2, "{shape}: {small} bytes, and then {large}");
}

/// The file must be refused at this line, for this cause, before its copies are made.
fn assert_refused(text: &str, line: u32, cause: &str) {
    let (told, allocated) = read(text);
    assert!(told.starts_with(&format!("f:{line}: ")) && told.contains(cause), "{text:.80}: {told}");
    assert!(allocated < 16 << 20, "{text:.80}: {allocated} bytes");
}

#[test]
fn keys_nested_in_keys_are_refused_before_their_text_grows() {
    let nested = |depth: usize| {
        [
            format!("{}x", "? ".repeat(depth)),
            format!("{}x{}", "{".repeat(depth), "}".repeat(depth)),
            format!("{}x{}", "[{".repeat(depth / 2), "}]".repeat(depth / 2)),
        ]
    };
    let found_by_fuzzing = include_str!("../../../fuzz/seeds/manifest/nested-keys").to_owned();
    for text in [found_by_fuzzing].into_iter().chain([24, 60].into_iter().flat_map(nested)) {
        assert_refused(&format!("# a comment\n{text}"), 2, TOO_MUCH_TEXT);
    }
}

#[test]
fn another_tools_file_may_have_unquoted_templates() {
    let (told, _) = read("image: {{ .Values.image }}\nhtml: {{{ body }}}\n? [linux, arm64]\n: true\n");
    assert_eq!(told, SKIPPED);
}

#[test]
fn a_long_key_is_not_copied_for_each_value_under_it() {
    let member = |size: usize| format!("? {} : [{}]", "k".repeat(100 * size), "1,".repeat(10 * size));
    assert_linear("in a spec", |size| format!("{GRANT}  {{{}}}", member(size)));
    assert_linear("in a case", |size| format!("cases: [{{{}}}]", member(size)));
    assert_linear("in arguments", |size| {
        format!("cases: [{}]", CASE.replace("tool: t", &format!("tool: t, arguments: {{{}}}", member(size))))
    });
}

#[test]
fn a_long_server_name_is_not_copied_for_each_case() {
    let file =
        |size: usize| format!("server: {}\ncases: [{}]", "s".repeat(100 * size), vec![CASE; size].join(","));
    assert_linear("as the file's server", file);
    assert!(read(&file(4)).0.contains("f:1: server: has 400 characters, and the limit is 317"));
}

#[test]
fn nesting_up_to_the_limit_fits_a_threads_stack_and_more_is_refused() {
    for (open, close) in [("[", "]"), ("{a: ", "}")] {
        let around =
            |depth: usize, inner: &str| format!("{}{inner}{}", open.repeat(depth), close.repeat(depth));
        let by_alias = |depth: usize| format!("- &a {}\n- {}", around(40, "x"), around(depth - 41, "*a "));
        assert_eq!([read(&around(64, "x")).0, read(&by_alias(64)).0], [SKIPPED; 2]);
        assert_refused(&around(65, "x"), 1, "nested more than 64 levels deep");
        assert_refused(&by_alias(65), 2, "nested more than 64 levels deep");
    }
}

#[test]
fn every_way_to_copy_a_value_counts_towards_the_limits() {
    let aliases = |count: usize| format!("[{}]", "*a,".repeat(count));
    let merged = |key: &str, inner: &str| {
        format!("{}{{k: {inner}}}{}", format!("{{{key}: ").repeat(55), "}".repeat(55))
    };
    let (numbers, long) = (format!("[{}]", "1,".repeat(1000)), "x".repeat(100_000));
    let anchored: String = (0..55).map(|level| format!("&b{level} [")).collect();
    let listed = |inner: &str| format!("{}{inner}{}", "[".repeat(55), "]".repeat(55));
    for (anchor, user, cause) in [
        (format!("{{k: {numbers}}}"), format!("{{<<: {}}}", listed(&aliases(40))), "values"),
        (listed(&format!("{{k: {numbers}}}")), format!("{{<<: {}}}", aliases(40)), "values"),
        (numbers.clone(), aliases(2100), "values"),
        (numbers.clone(), merged("<<", &aliases(40)), "values"),
        (format!("[&m <<, {numbers}]"), merged("*m ", &aliases(40)), "values"),
        (merged("<<", &numbers), aliases(40), "values"),
        (numbers, format!("{anchored}{}{}", aliases(40), "]".repeat(55)), "values"),
        (long.clone(), aliases(2700), "64 MiB of text"),
        (long.clone(), format!("{{? {{? {} }} }}", aliases(100)), "64 MiB of text"),
        (format!("!{long} 1"), aliases(2700), "64 MiB of text"),
    ] {
        assert_refused(&format!("a: &a {anchor}\nb: {user}\n"), 2, &format!("{cause}, counting the copies"));
    }
}

#[test]
fn mappings_have_a_limit_of_their_own() {
    let text = format!("a: &a [{}]\nb: [{}]\n", "{},".repeat(1000), "*a,".repeat(1000));
    assert_refused(&text, 2, "more than 1000000 mappings");
}

#[test]
fn the_limits_are_for_the_whole_file() {
    let document = format!("a: &a [{}]\nb: [{}]\n---\n", "1,".repeat(1000), "*a,".repeat(900));
    assert_refused(&document.repeat(3), 8, "values, counting the copies");
}
