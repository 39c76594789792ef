//! Builds the filter for Wasm, so that policy-sync can embed the module it was built with.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// Names a module that is already built, to embed instead.
const PREBUILT: &str = "TOOLGATE_FILTER_WASM";

/// The SDK exports every callback, and Envoy enters the VM for each that it finds. The filter has no use for
/// these two, which every request would pay for. Each is given as it stands in the export section.
const UNUSED_EXPORTS: [&[u8]; 2] = [b"\x0cproxy_on_log\0", b"\x0dproxy_on_done\0"];

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let module = out.join("filter.wasm");
    println!("cargo::rerun-if-env-changed={PREBUILT}");
    let mut bytes = match env::var(PREBUILT) {
        Ok(prebuilt) => {
            println!("cargo::rerun-if-changed={prebuilt}");
            fs::read(&prebuilt).map_err(|error| format!("{PREBUILT}={prebuilt}: {error}"))?
        }
        Err(_) => build(&out, &module).and_then(|()| Ok(fs::read(&module)?))?,
    };
    for export in UNUSED_EXPORTS {
        // A name of the same length leaves the rest of the module as it is.
        let found = bytes.windows(export.len()).position(|window| window == export);
        found
            .and_then(|at| bytes.get_mut(at + 1..at + 6))
            .into_iter()
            .for_each(|prefix| prefix.copy_from_slice(b"spare"));
    }
    Ok(fs::write(module, bytes)?)
}

fn build(out: &Path, module: &Path) -> Result<(), Box<dyn Error>> {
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
    let target = out.ancestors().find(|folder| folder.join("CACHEDIR.TAG").exists()).unwrap_or(out);
    let script = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../scripts/build-filter.sh");
    let status =
        Command::new("bash").arg(script).arg(module).env("WASM_TARGET_DIR", target.join("wasm")).status()?;
    if status.success() {
        Ok(())
    } else {
        Err("the filter did not build for wasm32-wasip1; see above".into())
    }
}
