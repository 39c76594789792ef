//! A test of a path's text has no answer where a server could take the path to lead elsewhere.

use serde_json::json;

fn truth(source: &str, path: &str) -> Option<bool> {
    crate::truth(source, &json!({"p": path}).to_string())
}

#[test]
fn a_parent_segment_in_any_spelling_leaves_a_test_of_a_folder_without_an_answer() {
    let tests = [
        "arguments.p.startsWith('/public/')",
        "arguments.p.startsWith('/hr/')",
        "arguments.p.lowerAscii().startsWith('/public')",
        "arguments.p.endsWith('/pay')",
        "arguments.p.contains('/public/')",
        "arguments.p.indexOf('/public/') == 0",
        "arguments.p.split('/')[1] == 'public'",
        "arguments.p.matches('^/public/')",
        "arguments.p.matches('^/hr/')",
        "arguments.p.matches('/public/.*')",
        "['/docs/', '/public/'].exists(folder, arguments.p.startsWith(folder))",
    ];
    let tails = [
        "../hr/pay",
        "..",
        "a/../../hr",
        "%2e%2E/hr",
        ".%2e%2fhr",
        "%252e%252e%252fhr",
        "%2525252e%2525252e/hr",
        "..\\hr",
        "a\\..\\..\\hr",
        "..%5chr",
        "..;/hr",
        "..;a=b/hr",
        "..?x",
        "..\0/hr",
        ".. /hr",
        ".\t./hr",
        "%c0%ae%c0%ae/hr",
        "%u002e%u002e/hr",
        "．．／hr",
        "‥/hr",
    ];
    for test in tests {
        for tail in tails {
            assert_eq!(truth(test, &format!("/public/{tail}")), None, "{test} on {tail}");
        }
    }
    assert_eq!(truth(r"arguments.p.startsWith('C:\\public\\')", r"C:\public\..\hr"), None);
}

#[test]
fn another_spelling_of_a_folder_is_not_outside_it() {
    for path in ["//hr/pay", "/./hr/pay", "/HR/pay", "/%68r/pay", r"\hr\pay", " /hr/pay", "/hr"] {
        assert_eq!(truth("arguments.p.startsWith('/hr/')", path), None, "{path}");
    }
}

#[test]
fn ordinary_paths_and_texts_keep_their_answers() {
    for (test, text, expected) in [
        ("startsWith('/public/')", "/public/a..b/..c/.../100%/./my%20file", true),
        ("startsWith('/public/')", "/public/wait.. what?", true),
        ("startsWith('/hr/')", "/hrx/pay", false),
        ("startsWith('/hr/')", "/public/hr/pay", false),
        ("startsWith('/')", "./a", false),
        ("startsWith('//')", "/a", false),
        ("startsWith('/.')", "/a", false),
        ("startsWith('import')", "import x from '../../y'", true),
        ("endsWith('.md')", "../a.md", true),
        ("contains('..')", "a/../b", true),
        ("contains('http://')", "import x from '../../y'", false),
        ("matches('https?://[^ ]+')", "import x from '../../y'", false),
        (r"matches('^\\w+')", "import x from '../../y'", true),
    ] {
        assert_eq!(truth(&format!("arguments.p.{test}"), text), Some(expected), "{test} on {text}");
    }
}
