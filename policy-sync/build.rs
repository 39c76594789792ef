//! Builds the filter for Wasm, so that policy-sync can embed the module it was built with.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use wasm_encoder::{ExportKind, ExportSection, Module, RawSection};
use wasmparser::{ExternalKind, Parser, Payload};

/// Names a module that is already built, to embed instead.
const PREBUILT: &str = "TOOLGATE_FILTER_WASM";

/// The SDK exports every callback, and Envoy enters the VM for each one that it finds. The filter has no use
/// for these two, so they are removed, which saves two calls into the VM on every request.
const UNUSED_EXPORTS: [&str; 2] = ["proxy_on_log", "proxy_on_done"];

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let module = out.join("filter.wasm");
    println!("cargo::rerun-if-env-changed={PREBUILT}");
    let bytes = match env::var(PREBUILT) {
        Ok(prebuilt) => {
            println!("cargo::rerun-if-changed={prebuilt}");
            fs::read(&prebuilt).map_err(|error| format!("{PREBUILT}={prebuilt}: {error}"))?
        }
        Err(_) => build(&out, &module).and_then(|()| Ok(fs::read(&module)?))?,
    };
    Ok(fs::write(module, without_unused_exports(&bytes)?)?)
}

/// Copies a module section by section, and leaves [`UNUSED_EXPORTS`] out of its export section.
fn without_unused_exports(module: &[u8]) -> Result<Vec<u8>, Box<dyn Error>> {
    let mut copy = Module::new();
    for payload in Parser::new(0).parse_all(module) {
        let payload = payload?;
        if let Payload::ExportSection(exports) = payload {
            let mut kept = ExportSection::new();
            for export in exports {
                let export = export?;
                let kind = match export.kind {
                    ExternalKind::Func => ExportKind::Func,
                    ExternalKind::Table => ExportKind::Table,
                    ExternalKind::Memory => ExportKind::Memory,
                    ExternalKind::Global => ExportKind::Global,
                    other => return Err(format!("the module has an export of the kind {other:?}").into()),
                };
                if !UNUSED_EXPORTS.contains(&export.name) {
                    kept.export(export.name, kind, export.index);
                }
            }
            copy.section(&kept);
        } else if let Some((id, range)) = payload.as_section() {
            let range = usize::try_from(range.start)?..usize::try_from(range.end)?;
            copy.section(&RawSection { id, data: module.get(range).ok_or("the module is cut short")? });
        }
    }
    Ok(copy.finish())
}

fn build(out: &Path, module: &Path) -> Result<(), Box<dyn Error>> {
    let inputs = [
        "filter/src",
        "filter/Cargo.toml",
        "lib/identity",
        "lib/mcp",
        "lib/policy/src",
        "lib/policy/Cargo.toml",
        "Cargo.toml",
        "Cargo.lock",
        "scripts/build-filter.sh",
        "scripts/wasm-cargo.sh",
    ];
    inputs.iter().for_each(|input| println!("cargo::rerun-if-changed=../{input}"));
    println!("cargo::rerun-if-env-changed=TOOLGATE_FILTER_PROFILE");
    // The module is built beside `debug` and `release`, so that every profile shares one build of it.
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
