//! The readers of resource URIs, of Envoy's cluster names, of durations and of binding keys. The input is two lines.

#![no_main]

#[allow(dead_code, reason = "only parsing is fuzzed")]
#[path = "../../filter/src/route/cluster_name.rs"]
mod cluster_name;

use cluster_name::{ClusterName, backends};
use toolgate_policy::Item;
use toolgate_policy::binding::Keys;
use toolgate_policy::condition::parse_duration;
use toolgate_policy::uri::{Target, spellings};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (first, second) = text.split_once('\n').unwrap_or((text, ""));
    ClusterName::parse(first);
    backends(first, second);
    parse_duration(first);
    if let Some(keys) = Keys::from_header(first) {
        assert!(Keys::from_header(&keys.to_header()) == Some(keys));
    }
    let is_forbidden = |target: &Target<'_>| spellings(second).any(|pattern| target.forbidden_by(&pattern));
    let (resource, template) = (Target::new(Item::Resource(first)), Target::new(Item::Template(first)));
    // A pattern must deny at least what it would allow.
    assert!(is_forbidden(&resource) || !resource.permitted_by(second));
    is_forbidden(&template);
    template.permitted_by(second);
});
