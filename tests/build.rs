//! Tells the tests what they have to work with, so that one which cannot run is reported as ignored.

fn main() {
    for (variable, cfg) in [("TOOLGATE_REFERENCE_CRDS", "reference_crds"), ("TOOLGATE_ENVOY", "other_envoy")]
    {
        println!("cargo::rerun-if-env-changed={variable}");
        println!("cargo::rustc-check-cfg=cfg({cfg})");
        if std::env::var_os(variable).is_some() {
            println!("cargo::rustc-cfg={cfg}");
        }
    }
}
