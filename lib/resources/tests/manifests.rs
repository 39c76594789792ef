//! Manifests as people save them read as clean ones do, and each fault is told with its line and field.

#![cfg(test)]

use std::os::unix::fs::symlink;

use serde_json::{Value, json};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::manifest::Manifests;
use toolgate_resources::object::Object;

const SERVER: &str = "apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata: {name: notes, namespace: a}
spec:
  description: Notizen für 笔记
  tools:
    - {name: read_note, sideEffect: read}
    - {name: drop_notes, sideEffect: destructive}
";

const GRANT: &str = r#"apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: reader
  namespace: a
spec:
  serverRef: {name: notes}
  subject: {humanID: user-1@example.test}
  allowedSideEffects: [read]
  expiresAt: "2099-01-31T17:00:00Z"
  covers: [tools]
  toolRules:
    - {name: read_note, decision: allow}
"#;

const POLICY: &str = "apiVersion: toolhive.enterprise.stacklok.com/v1alpha1
kind: ToolhiveAuthorizationPolicy
metadata: {name: limits, namespace: a}
spec:
  targetRef: {name: notes}
  deny:
    - {actions: [call_tool], tools: [drop_notes]}
";

fn clean() -> String {
    format!("{GRANT}---\n{SERVER}")
}

fn read(bytes: impl AsRef<[u8]>) -> Manifests {
    Manifests::from_reader("f", bytes.as_ref(), "default")
}

fn objects(manifests: &Manifests) -> Vec<Object> {
    manifests.objects.iter().map(|located| located.object.clone()).collect()
}

/// All that `check` would say.
fn told(manifests: Manifests) -> Vec<String> {
    let findings = manifests.findings(&Catalog::new(Default::default(), objects(&manifests)), 0);
    let line = |one: &toolgate_resources::manifest::Diagnostic| format!("{} {one}", one.problem.severity());
    manifests.diagnostics.iter().chain(&findings).map(line).collect()
}

#[test]
fn files_as_people_save_them_give_the_same_objects() {
    let text = clean();
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let values: Vec<Value> = serde_saphyr::from_multiple(&text).unwrap();
    let mut stored = values.clone();
    for object in &mut stored {
        object["status"] = json!({"conditions": []});
        object["metadata"]["uid"] = "1".into();
        object["metadata"]["managedFields"] = json!([{"fieldsV1": {"f:spec": {}}}]);
    }
    let list =
        json!({"apiVersion": "v1", "kind": "List", "metadata": {"resourceVersion": ""}, "items": stored});
    let bare = json!({"metadata": values[0]["metadata"], "spec": values[0]["spec"]});
    let typed =
        json!({"apiVersion": "mcpruntime.org/v1alpha1", "kind": "MCPAccessGrantList", "items": [bare]});
    let others = "# Source: chart/a.yaml\napiVersion: apps/v1\nkind: Deployment\nmetadata: {name: x}\n---\n\
        apiVersion: v1\nkind: PodList\nitems: [{metadata: {name: x}}]\n---\napiVersion: x.test/v1\nkind: AllowList\n";
    let anchored = text
        .replace("name: reader", "name: reader\n  labels: &l {name: notes}")
        .replace("Ref: {name: notes}", "Ref: *l");
    let cases: [(&str, Vec<u8>); 17] = [
        ("a BOM", format!("\u{feff}{text}").into()),
        ("joined files with a BOM each", format!("\u{feff}{GRANT}\u{feff}---\n{SERVER}").into()),
        ("PowerShell", utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&format!("\u{feff}{text}"), u16::to_be_bytes)),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("comments", text.replace('\n', " # note: x\n").into()),
        ("long comments", text.replace('\n', &format!("\n{}", "    # a line\n".repeat(50))).into()),
        ("anchors", anchored.clone().into()),
        ("merge keys", anchored.replace("*l", "{<<: *l}").into()),
        ("empty documents", format!("---\n---\n# nothing\n---\n{text}---\n...\n").into()),
        ("Helm output", format!("---\n{others}---\n{text}").into()),
        ("kubectl get -o yaml", serde_saphyr::to_string(&list).unwrap().into()),
        ("kubectl get -o json", serde_json::to_vec_pretty(&list).unwrap()),
        ("a list from the API", format!("{typed}\n---\n{SERVER}").into()),
        ("a JSON array", json!(values).to_string().into()),
        ("JSON with tabs", serde_json::to_string_pretty(&list).unwrap().replace("  ", "\t").into()),
        ("an unquoted time", text.replace('"', "").into()),
    ];
    let expected = objects(&read(&text));
    assert_eq!(expected.len(), 2);
    for (case, bytes) in cases {
        let manifests = read(bytes);
        assert_eq!(told(manifests.clone()), [""; 0], "{case}");
        assert_eq!(objects(&manifests), expected, "{case}");
    }
}

#[test]
fn json_may_spell_a_character_in_any_of_its_ways() {
    let with = |description: &str| {
        let mut server: Value = serde_saphyr::from_str(SERVER).unwrap();
        server["spec"]["description"] = "HERE".into();
        objects(&read(server.to_string().replace("HERE", description)))
    };
    let raw = with("/ \u{7f} \u{9b} \u{1f5d2}");
    assert_eq!(raw.len(), 1);
    assert_eq!(raw, with(r"\/ \u007f \u009b \ud83d\uddd2"));
}

#[test]
fn a_mounted_config_map_gives_each_file_once() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    std::fs::create_dir(at("..2030_01_31")).unwrap();
    std::fs::write(at("..2030_01_31/policy.yaml"), clean()).unwrap();
    symlink("..2030_01_31", at("..data")).unwrap();
    symlink("..data/policy.yaml", at("policy.yaml")).unwrap();
    symlink(".", at("loop")).unwrap();
    let manifests = Manifests::load(&[folder.path().into()], "default");
    assert_eq!(objects(&manifests), objects(&read(clean())));
    assert_eq!(told(manifests), [""; 0]);
}

/// Each case edits the first place in a clean file, and must draw a first message with this start and these words.
fn assert_told(clean: &str, cases: &[(&str, &str, &str, &str)]) {
    assert_eq!(told(read(clean)), [""; 0]);
    let wrong = |(from, to, start, words): &(&str, &str, &str, &str)| {
        let all = told(read(clean.replacen(from, to, 1)));
        let is_right = all.first().is_some_and(|first| first.starts_with(start) && first.contains(words));
        (!is_right).then(|| format!("{to}: {all:?}"))
    };
    assert_eq!(cases.iter().filter_map(wrong).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn an_error_has_its_line_its_field_and_its_cause() {
    assert_told(
        &clean(),
        &[
            (
                "toolRules",
                "toolRule",
                "error f:12:",
                "spec.toolRule: unknown field; did you mean `toolRules`?",
            ),
            (
                "  toolRules",
                "toolRules",
                "error f:12:",
                "toolRules: unknown field; should it be indented under spec?",
            ),
            (
                "decision: allow",
                "decision: Allow",
                "error f:13:",
                "spec.toolRules[0].decision: `Allow` is not one of allow, deny",
            ),
            (
                "17:00:00Z",
                "17:00:00",
                "error f:10:",
                "spec.expiresAt: `2099-01-31T17:00:00` is not a time with a zone",
            ),
            ("user-1@example.test", "1234", "error f:8:", "spec.subject.humanID: expected a string"),
            (
                "{name: notes}",
                "{name: note}",
                "error f:7:",
                "no MCPServer `note` in the namespace `a`; did you mean `notes`?",
            ),
            (
                "{name: notes}",
                "{name: notes, namespace: b}",
                "error f:7:",
                "spec.serverRef.namespace: `b` is another namespace",
            ),
            (
                "decision: allow",
                "decision: allow, when: 'argument.x'",
                "error f:13:",
                "spec.toolRules[0].when",
            ),
            (
                "---\n",
                &format!("---\n{GRANT}---\n"),
                "error f:18:",
                "duplicate: this is already defined at f:4",
            ),
            (
                "name: drop_notes",
                "name: read_note",
                "error f:22:",
                "spec.tools[1].name: `read_note` is declared twice",
            ),
            (
                "  tools:",
                "  auth: {resourceURL: 'https://mcp.example.test'}\n  tools:",
                "error f:20:",
                "spec.auth.resourceURL: is read only in oauth mode",
            ),
            ("---\n", "", "error f:14:", "is a line of --- missing"),
            ("apiVersion: ", "apiVersion:\u{a0}", "error f:2:", "line 1 has U+00A0"),
            ("apiVersion", "```yaml\napiVersion", "error f:1:", "Markdown fence"),
            ("  expiresAt", "  {{- if .Values.x }}\n  expiresAt", "error f:10:", "Helm template"),
            ("  name: reader", "\tname: reader", "error f:4:", "tab"),
        ],
    );
}

#[test]
fn a_likely_mistake_is_a_warning() {
    assert_told(
        &clean(),
        &[
            (
                "read_note",
                "read_notes",
                "warning f:13:",
                "declares no tool `read_notes`; did you mean `read_note`?",
            ),
            ("[read]", "[]", "warning f:9:", "can never allow anything"),
            (
                "[read]",
                "[write]",
                "warning f:13:",
                "can never allow `read_note`: allowedSideEffects lacks read",
            ),
            ("user-1@example.test", "' user-1'", "warning f:8:", "white space"),
            ("user-1@", "User-1@", "warning f:8:", "upper-case"),
            ("example.test", "example..test", "warning f:8:", "malformed e-mail address"),
        ],
    );
}

#[test]
fn a_field_with_no_effect_is_a_warning() {
    let session = "apiVersion: mcpruntime.org/v1alpha1\nkind: MCPAgentSession\nmetadata: {name: s, namespace: a}\n\
                   spec:\n  serverRef: {name: notes}\n  subject: {agentID: agent}\n";
    for (before, line, field) in [
        ("  tools:", "session: {store: redis}", "session.store"),
        ("  tools:", "session: {upstreamTokenHeader: X-Token}", "session.upstreamTokenHeader"),
        ("  tools:", "auth: {tokenHeader: X-Token}", "auth.tokenHeader"),
        ("  subject:", "upstreamTokenSecretRef: {name: token, key: token}", "upstreamTokenSecretRef"),
    ] {
        assert_told(
            &format!("{SERVER}---\n{session}"),
            &[(
                before,
                &format!("  {line}\n{before}"),
                "warning f:",
                &format!("spec.{field}: has no effect"),
            )],
        );
    }
}

#[test]
fn a_deny_that_is_misspelt_anywhere_is_never_dropped_in_silence() {
    let head = "toolhive.enterprise.stacklok.com/v1alpha1\nkind: ToolhiveAuthorizationPolicy";
    assert_told(
        &format!("{POLICY}---\n{SERVER}"),
        &[
            ("deny:", "denny:", "error f:6:", "did you mean `deny`?"),
            ("tools:", "tool:", "error f:7:", "did you mean `tools`?"),
            ("call_tool", "call_tools", "error f:7:", "spec.deny[0].actions[0]"),
            ("[drop_notes]", "[drop_note]", "warning f:7:", "did you mean `drop_notes`?"),
            ("Authorization", "Authorisation", "error f:2:", "did you mean `ToolhiveAuthorizationPolicy`?"),
            ("ToolhiveAuthorizationPolicy", "Ｔｏｏｌｈｉｖｅ", "error f:2:", "only ASCII letters"),
            (head, "v1alpha1\nkind: ToolHiveAuthorizationPolicy", "error f:2:", "did you mean"),
            (
                "stacklok.com",
                "stacklok.dev",
                "error f:1:",
                "the apiVersion of ToolhiveAuthorizationPolicy is",
            ),
            ("namespace: a", "namespce: a", "error f:3:", "did you mean `namespace`?"),
            ("kind:", "Kind:", "error f:1:", "kind: this field is required"),
            (head, "v1\nkind: List\nItems: []", "error f:1:", "items: a List needs"),
            (head, "v1\nkind: ToolhiveAuthorizationPolicyList\nitems: []", "error f:1:", "the apiVersion of"),
            (
                "  deny:",
                "  bindings: [{roleRef: {kind: ClusterPlatformRole, name: veiwer}}]\n  deny:",
                "error f:6:",
                "did you mean `viewer`?",
            ),
        ],
    );
}

#[test]
fn a_legacy_code_page_is_refused_and_not_guessed() {
    assert_eq!(
        told(read(b"kind: List\n# f\xfcr\n")),
        ["error f:2: this is not UTF-8; save the file as UTF-8"]
    );
}

#[test]
fn text_that_cannot_be_decoded_is_refused_and_not_read_in_part() {
    let marked = format!("\u{feff}{}", clean());
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let cases: [(&str, Vec<u8>); 5] = [
        ("UTF-16LE with no mark", utf16[2..].to_vec()),
        ("UTF-16BE with no mark", clean().encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-32", marked.chars().map(u32::from).flat_map(u32::to_le_bytes).collect()),
        ("half of a surrogate pair", [&utf16[..], b"#\0\0\xd8\n\0"].concat()),
        ("UTF-16 that is cut short", [&utf16[..], b"#\0a"].concat()),
    ];
    for (case, bytes) in cases {
        let manifests = read(bytes);
        assert!(manifests.has_errors() && manifests.is_partial() && manifests.is_empty(), "{case}");
        assert!(told(manifests)[0].ends_with("save the file as UTF-8"), "{case}");
    }
    assert_eq!(told(read(clean() + "# \u{fffd}\n")), [""; 0]);
}

/// The changelog gives this command for the encodings that version 0.2.0 also read.
#[test]
fn iconv_makes_a_file_in_a_wider_encoding_readable() {
    let text = clean() + "# \u{1f600}\n";
    let marked = format!("\u{feff}{text}");
    let cases: [(&str, Vec<u8>); 4] = [
        ("UTF-16LE", text.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", text.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-32LE", marked.chars().map(u32::from).flat_map(u32::to_le_bytes).collect()),
        ("UTF-32BE", text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect()),
    ];
    for (encoding, bytes) in cases {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let mut iconv = std::process::Command::new("iconv");
        let converted = iconv.args(["-f", encoding, "-t", "UTF-8"]).arg(file.path()).output().unwrap();
        assert_eq!(objects(&read(converted.stdout)), objects(&read(&text)), "{encoding}");
    }
}

#[test]
fn a_faulty_server_draws_its_own_error_and_no_warning_on_its_grants() {
    let all = told(read(clean().replace("sideEffect: read", "sideEffect: reed")));
    assert!(matches!(&all[..], [only] if only.contains("spec.tools[0].sideEffect")), "{all:?}");
}
