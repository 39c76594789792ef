//! Builds the filter for Wasm, so that policy-sync can embed the module it was built with.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// Names a module that is already built, to embed instead.
const PREBUILT: &str = "TOOLGATE_FILTER_WASM";

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let module = out.join("filter.wasm");
    println!("cargo::rerun-if-env-changed={PREBUILT}");
    if let Ok(prebuilt) = env::var(PREBUILT) {
        println!("cargo::rerun-if-changed={prebuilt}");
        return Ok(fs::copy(&prebuilt, module)
            .map(drop)
            .map_err(|error| format!("{PREBUILT}={prebuilt}: {error}"))?);
    }

    let inputs = [
        "filter/src",
        "filter/Cargo.toml",
        "policy/src",
        "policy/Cargo.toml",
        "Cargo.toml",
        "Cargo.lock",
        "scripts/wasm-cargo.sh",
    ];
    inputs.iter().for_each(|input| println!("cargo::rerun-if-changed=../{input}"));
    // Beside `debug` and `release`, so that every profile shares one build of the module.
    let target = out.ancestors().find(|folder| folder.join("CACHEDIR.TAG").exists()).unwrap_or(&out);
    let script = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../scripts/build-filter.sh");
    let status =
        Command::new("bash").arg(script).arg(&module).env("WASM_TARGET_DIR", target.join("wasm")).status()?;
    if status.success() {
        Ok(())
    } else {
        Err("the filter did not build for wasm32-wasip1; see above".into())
    }
}
