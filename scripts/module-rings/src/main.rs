//! Fails if some modules of a crate import each other in a ring: `module-rings CRATE_ROOT.rs...`
//!
//! Modules with the same parent are compared, each together with everything inside it. A module may use what
//! its own parent defines, as the files of a folder use the types in its `mod.rs`.

mod modules;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use modules::{Crate, Names};

/// For each module, the modules beside it that it uses.
type Graph = BTreeMap<String, BTreeSet<String>>;

fn main() -> anyhow::Result<()> {
    let roots: Vec<_> = std::env::args().skip(1).collect();
    anyhow::ensure!(!roots.is_empty(), "name the lib.rs or main.rs of each crate to check");
    let mut faults = Vec::new();
    for root in &roots {
        faults.extend(rings(Path::new(root))?.into_iter().map(|ring| format!("{root}: {ring}")));
    }
    anyhow::ensure!(faults.is_empty(), "these modules import each other in a ring:\n{}", faults.join("\n"));
    Ok(())
}

/// Each group of modules that all reach one another, as a list of the imports among them.
fn rings(root: &Path) -> anyhow::Result<BTreeSet<String>> {
    let graph = graph(&Crate::read(root)?);
    let reaches: BTreeMap<_, _> = graph.keys().map(|start| (start, reachable(&graph, start))).collect();
    let leads = |from: &String, to: &String| reaches.get(from).is_some_and(|reached| reached.contains(to));
    let ring_of = |member: &String| {
        let imports = graph.iter().flat_map(|(from, used)| used.iter().map(move |to| (from, to)));
        let inside = imports.filter(|(from, to)| leads(member, from) && leads(to, member));
        inside.map(|(from, to)| format!("{from} -> {to}")).collect::<Vec<_>>().join(", ")
    };
    Ok(graph.keys().filter(|module| leads(module, module)).map(ring_of).collect())
}

fn graph(all: &Crate) -> Graph {
    let mut graph = Graph::new();
    for (user, module) in &all.modules {
        for used in module.uses.iter().map(|path| all.resolve(user, path)) {
            // The two modules that hold them, just below the point where their paths part.
            let shared = user.iter().zip(&used).take_while(|(a, b)| a == b).count();
            let holder = |path: &Names| path.get(..=shared).map(|names| names.join("::"));
            if let Some((from, to)) = holder(user).zip(holder(&used)) {
                graph.entry(from).or_default().insert(to);
            }
        }
    }
    graph
}

fn reachable<'a>(graph: &'a Graph, start: &'a String) -> BTreeSet<&'a String> {
    let (mut reached, mut next) = (BTreeSet::new(), vec![start]);
    while let Some(module) = next.pop() {
        next.extend(graph.get(module).into_iter().flatten().filter(|used| reached.insert(*used)));
    }
    reached
}

#[cfg(test)]
mod tests {
    fn rings(source: &str) -> Vec<String> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("lib.rs"), source).unwrap();
        std::fs::write(folder.path().join("file.rs"), "use crate::a::A;").unwrap();
        super::rings(&folder.path().join("lib.rs")).unwrap().into_iter().collect()
    }

    #[test]
    fn a_ring_is_found_however_its_imports_are_written() {
        for source in [
            "mod a { use crate::b::B; } mod b { use super::{a::{self, A}}; }",
            "mod a { fn f() { crate::b::g() } } mod b { mod inner { use crate::a::*; } }",
            "pub use b::B as Renamed; mod a { use crate::Renamed; } mod b { type T = crate::a::A; }",
        ] {
            assert_eq!(rings(source), ["a -> b, b -> a"], "{source}");
        }
        assert_eq!(
            rings(
                "mod file; mod a { use crate::b::B; } mod b { use crate::file::F; } mod c { use crate::a::A; }"
            ),
            ["a -> b, b -> file, file -> a"]
        );
        assert_eq!(
            rings("mod p { mod a { use super::b::B; } mod b { use super::a::A; } }"),
            ["p::a -> p::b, p::b -> p::a"]
        );
    }

    #[test]
    fn tests_re_exports_and_a_parents_types_make_no_ring() {
        for source in [
            "mod a { use crate::b::B; } mod b { #[cfg(test)] mod tests { use crate::a::A; } }",
            "mod a { use crate::b::B; } mod b { pub use crate::a::A; }",
            "mod a { use inner::I; struct A; mod inner { use super::A; use anyhow::anyhow; } }",
        ] {
            assert_eq!(rings(source), [""; 0], "{source}");
        }
    }
}
