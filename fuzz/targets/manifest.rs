//! The readers of manifests and of test cases, and the renderer. No message may hold a control character, and
//! whatever is rendered must reach the filter unchanged.

#![no_main]

use toolgate_policy::rules::Rules;
use toolgate_resources::catalog::Catalog;
use toolgate_resources::manifest::Manifests;
use toolgate_resources::manifest::cases::Cases;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let (manifests, mut cases) = (Manifests::from_reader("file", file, "default"), Cases::default());
    cases.read("file", file);
    let catalog = Catalog::new(Default::default(), manifests.objects.iter().map(|one| one.object.clone()));
    let findings = [manifests.findings(&catalog, 1_900_000_000_000), manifests.overruled_allows(&catalog)];
    for message in findings.iter().chain([&manifests.diagnostics, &cases.errors]).flatten() {
        assert!(!message.to_string().contains(char::is_control), "{message:?}");
    }
    for id in catalog.server_ids() {
        let Ok(rules) = toolgate_resources::render::rules(&catalog, id) else { continue };
        let delivered: Rules = serde_json::from_str(&serde_json::to_string(&rules).unwrap()).unwrap();
        assert_eq!(delivered, rules);
        catalog.server(id);
    }
});
