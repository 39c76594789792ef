//! A small file cannot make the readers use much memory or stack, whatever its shape.

#![cfg(test)]

use toolgate_resources::manifest::Manifests;
use toolgate_resources::manifest::cases::Cases;

const GRANT: &str = "apiVersion: mcpruntime.org/v1alpha1\nkind: MCPAccessGrant\nmetadata: {name: g}\nspec:\n";
const CASE: &str = "{caller: {}, call: {tool: t}, expect: {decision: deny}}";
const KEY_TOO_LARGE: &str = "used as a key is too large or too deeply nested";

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

#[test]
fn keys_nested_in_keys_are_refused_before_their_text_grows() {
    let nested = |depth: usize| {
        [
            format!("{}x", "? ".repeat(depth)),
            format!("{}x{}", "{".repeat(depth), "}".repeat(depth)),
            format!("{}x{}", "[{".repeat(depth / 2), "}]".repeat(depth / 2)),
        ]
    };
    let found_by_fuzzing = include_str!("../../fuzz/seeds/manifest/nested-keys").to_owned();
    for text in [found_by_fuzzing].into_iter().chain([24, 60].into_iter().flat_map(nested)) {
        let (told, allocated) = read(&format!("# a comment\n{text}"));
        assert!(told.starts_with("f:2: ") && told.contains(KEY_TOO_LARGE), "{text}: {told}");
        assert!(allocated < 64 << 20, "{text}: {allocated} bytes");
    }
}

#[test]
fn another_tools_file_may_have_unquoted_templates() {
    let (told, _) = read("image: {{ .Values.image }}\nhtml: {{{ body }}}\n? [linux, arm64]\n: true\n");
    assert_eq!(told, "f: skipped: this file is not a Kubernetes manifest\n");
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
        let nested = |depth: usize| read(&format!("{}{}", open.repeat(depth), close.repeat(depth))).0;
        assert_eq!(nested(64), "f: skipped: this file is not a Kubernetes manifest\n");
        assert!(nested(65).starts_with("f:1: YAML document too large or too complex"), "{}", nested(65));
    }
}

#[test]
fn what_aliases_expand_to_is_limited_for_the_whole_file() {
    // Each of these documents is within the limits by itself.
    let of_values = format!("a: &a [{}]\nb: [{}]\n---\n", "[],".repeat(400), "*a,".repeat(1000));
    let of_text = format!("a: &a {}\nb: [{}]\n---\n", "x".repeat(100_000), "*a,".repeat(1000));
    for (document, limit) in [(of_values, "Nodes"), (of_text, "ScalarBytes")] {
        let manifests = Manifests::from_reader("f", document.repeat(3).as_bytes(), "default");
        let told = manifests.diagnostics[0].to_string();
        assert!(told.starts_with("f:8: YAML document too large") && told.contains(limit), "{told}");
    }
}
