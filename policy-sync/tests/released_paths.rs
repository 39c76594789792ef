//! Every path that version 0.1.0 made public still works. If one stops working, this file does not compile.

#![cfg(test)]
#![allow(unused_imports, reason = "naming each path is the test")]

use policy_sync::catalog::{Catalog as _, Touched as _};
use policy_sync::crds::{definition as _, file_name as _, yaml as _};
use policy_sync::hub::{Answer as _, Event as _, Feed as _, Hub as _, MAX_NAMESPACE_BYTES as _, State as _};
use policy_sync::keys::jwks::{MAX_KEYS as _, NO_USABLE_KEY as _, read as _};
use policy_sync::keys::{Fetcher as _, KeySource as _, KeyState as _, PlainHttp as _, keep_fresh as _};
use policy_sync::manifest::paths::expand as _;
use policy_sync::manifest::{
    Diagnostic as _, Located as _, MAX_BYTES as _, Manifests as _, is_dns_name as _,
};
use policy_sync::object::{Key as _, Object as _, Origin as _, Reading as _, Spec as _};
use policy_sync::problem::{
    Problem as _, ProblemKind as _, Problems as _, nearest as _, plain as _, suggestion as _,
};
use policy_sync::render::auth::{fetched_sources as _, key_sources as _};
use policy_sync::render::condition::{MAX_SOURCE as _, broken as _, compile as _};
use policy_sync::render::roles::{BUILT_IN as _, IGNORE_VISIBILITY as _, Role as _, find as _, holders as _};
use policy_sync::render::{Closed as _, MAX_RULES_BYTES as _, Options as _, rules as _};
use policy_sync::report::{NOTHING as _, Report as _, of as _, server_spec as _};
use policy_sync::resources::{
    Attachment as _, Auth as _, AuthMode as _, BindingSpec as _, BindingStatus as _, Claims as _,
    ClusterBindingSpec as _, ClusterHolding as _, ConditionStatus as _, Deny as _, DenyAs as _, Details as _,
    GrantSpec as _, HintFilter as _, Holders as _, Holding as _, Kind as _, MCP_RUNTIME_GROUP as _,
    Names as _, PolicyMode as _, PolicySettings as _, PolicySpec as _, PolicyStatus as _,
    ProductActions as _, Prompt as _, PromptRule as _, Resource as _, ResourceRule as _, RoleAction as _,
    RoleKind as _, RoleRef as _, RoleSpec as _, RuntimeStatus as _, ServerRef as _, ServerSpec as _,
    ServerStatus as _, SessionSettings as _, SessionSpec as _, Status as _, StatusCondition as _,
    Subject as _, TOOLHIVE_GROUP as _, TargetKind as _, TargetRef as _, Time as _, Tool as _, ToolRule as _,
    VERSION as _, Verdict as _, When as _, set as _,
};
use policy_sync::serve::{Access as _, serve as _};
use policy_sync::source::api::{
    Item as _, Metadata as _, explain as _, is_optional as _, list as _, status_code as _, within_time as _,
};
use policy_sync::source::cluster::{feeds as _, follow as _};
use policy_sync::source::files::Files as _;
use policy_sync::status::{Ledger as _, Stored as _, write as _};
use policy_sync::{MODULE as _, init_tls as _, module_sha256 as _, now as _, termination as _};
use toolgate_filter::audit::{
    Event as _, Log as _, MAX_ENTRIES as _, MAX_TEXT as _, Subject as _, push_json_string as _,
};
use toolgate_filter::exchange::{Exchange as _, Gate as _, Step as _};
use toolgate_filter::head::{Ambiguous as _, Head as _, Kind as _};
use toolgate_filter::host::{Attribute as _, Host as _};
use toolgate_filter::identity::token::{MAX_TOKEN as _, Rejection as _, verify as _};
use toolgate_filter::identity::{Edit as _, Identity as _};
use toolgate_filter::judge::{Hints as _, Judge as _, is_call as _};
use toolgate_filter::poller::{Answer as _, News as _, Poller as _, hold as _};
use toolgate_filter::refusal::{
    Addressees as _, HEADER_MISMATCH as _, INTERNAL_ERROR as _, INVALID_PARAMS as _, INVALID_REQUEST as _,
    PARSE_ERROR as _, Refusal as _, Response as _,
};
use toolgate_filter::reply::{MAX_MESSAGE as _, MaySee as _, ReplyFilter as _};
use toolgate_filter::rpc::{
    Body as _, Intent as _, MAX_BATCH as _, MAX_NAME as _, MAX_SUBSCRIPTIONS as _, Message as _,
};
use toolgate_filter::settings::{
    Peer as _, PeerIdentity as _, PolicySync as _, Settings as _, Staleness as _, TOKEN_VARIABLE as _,
};
use toolgate_filter::store::{Error as _, MAX_POLICY_BYTES as _, Progress as _, Store as _};
use toolgate_filter::watch::Watch as _;
use toolgate_policy::auth::{
    Auth as _, CLIENT_ID_CLAIMS as _, ClaimNames as _, IdentityHeaders as _, Issuer as _, Key as _,
    KeySetId as _, Keys as _, METADATA_PREFIX as _, Material as _, Mode as _, OAuth as _, Resource as _,
    fits_a_header as _,
};
use toolgate_policy::condition::{
    CALLER_FIELDS as _, Condition as _, Expr as _, Function as _, Loop as _, Part as _, Pattern as _,
    SOURCE_FIELDS as _, Variable as _, Zone as _, parse_duration as _,
};
use toolgate_policy::json::{
    Error as _, MAX_DEPTH as _, MAX_FOLDED_BYTES as _, Mark as _, Reader as _, folds_equal as _,
    plain_run as _,
};
use toolgate_policy::rules::{
    Cover as _, Exposure as _, Forbid as _, Origin as _, Permit as _, Principal as _, Rule as _, Rules as _,
    Tool as _,
};
use toolgate_policy::sync::{
    Hash as _, KeySet as _, KeyStamp as _, MAX_HOLD as _, PATH as _, Poll as _, Row as _, SCHEMA as _,
    Scope as _, Seal as _, Update as _,
};
use toolgate_policy::uri::{Target as _, spellings as _};
use toolgate_policy::{
    Action as _, Assume as _, Caller as _, Circumstances as _, Decision as _, Effects as _, Evaluator as _,
    Fact as _, InvalidServerId as _, Item as _, ItemKind as _, Membership as _, Millis as _, Reason as _,
    Server as _, ServerId as _, Session as _, Sessions as _, SideEffect as _, Subject as _, Trust as _,
    Visibility as _,
};

#[test]
fn a_program_written_against_the_released_paths_still_runs() {
    use policy_sync::hub::{Answer, Event, Feed, Hub};
    use policy_sync::manifest::Manifests;
    use toolgate_filter::refusal::Addressees;
    use toolgate_filter::rpc::Body;
    use toolgate_filter::store::Store;

    let yaml = "{apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer, metadata: {name: notes}, spec: {}}";
    let objects = Manifests::from_reader("notes.yaml", yaml.as_bytes(), "team-a").objects;
    let hub = Hub::new(policy_sync::render::Options::default(), 0, [Feed::Files]);
    hub.apply(&Feed::Files, 1, objects.into_iter().map(|located| Event::Put(Box::new(located.object))));

    let mut store = Store::default();
    let Answer::News(update) = hub.answer(&store.poll(0)) else { panic!("the hub sent no policy") };
    store.apply(&update, 0).unwrap();
    assert!(store.server("team-a/notes").is_some());
    store.wish_for_keys(7, 0);
    assert_eq!(store.wishes(0).collect::<Vec<_>>(), [7]);

    let body = Body::read(br#"{"jsonrpc":"2.0","id":1,"method":"ping"}"#);
    assert_eq!(body.addressees(), Addressees { ids: vec!["1".to_owned()], batch: false });
}
