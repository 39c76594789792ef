//! Reads a crate's modules, and finds the module that defines each name that they use.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Context;
use syn::visit::{self, Visit};
use syn::{Attribute, Item, ItemMod, ItemUse, UseTree, Visibility};

/// A path such as `a::b::C`. A module's own path starts at the crate's root, whose path is empty.
pub type Names = Vec<String>;

#[derive(Default)]
pub struct Module {
    /// What each `use` brings into scope, by the name that it has here.
    imports: BTreeMap<String, Names>,
    /// The paths that the module's code depends on. A re-export alone is not a dependency.
    pub uses: Vec<Names>,
}

#[derive(Default)]
pub struct Crate {
    pub modules: BTreeMap<Names, Module>,
}

impl Crate {
    /// `root` is the crate's `lib.rs` or `main.rs`. Modules that exist only for tests are left out.
    pub fn read(root: &Path) -> anyhow::Result<Self> {
        let mut all = Self::default();
        all.add(Names::new(), &parse(root)?, root.parent().unwrap_or(root))?;
        Ok(all)
    }

    fn add(&mut self, path: Names, items: &[Item], folder: &Path) -> anyhow::Result<()> {
        let mut module = Module::default();
        for item in items {
            match item {
                Item::Mod(ItemMod { attrs, .. }) if attrs.iter().any(is_for_tests) => {}
                Item::Mod(ItemMod { ident, content, .. }) => {
                    let folder = folder.join(ident.to_string());
                    let items = match content {
                        Some((_, items)) => items,
                        None if folder.join("mod.rs").exists() => &parse(&folder.join("mod.rs"))?,
                        None => &parse(&folder.with_extension("rs"))?,
                    };
                    self.add([path.clone(), vec![ident.to_string()]].concat(), items, &folder)?;
                }
                _ => module.visit_item(item),
            }
        }
        self.modules.insert(path, module);
        Ok(())
    }

    /// The module that defines what `path` means inside the module `from`, with re-exports followed.
    /// For a name from another crate, that is the last of our modules on the way to it.
    pub fn resolve(&self, from: &Names, path: &[String]) -> Names {
        let Some((first, rest)) = path.split_first() else { return from.clone() };
        let child = [from.as_slice(), std::slice::from_ref(first)].concat();
        let imported = self.modules.get(from).and_then(|module| module.imports.get(first));
        match (first.as_str(), imported) {
            ("crate", _) => self.resolve(&Names::new(), rest),
            ("self", _) => self.resolve(from, rest),
            ("super", _) => {
                self.resolve(&from.split_last().map_or(&[][..], |(_, parent)| parent).to_vec(), rest)
            }
            _ if self.modules.contains_key(&child) => self.resolve(&child, rest),
            // `use anyhow::anyhow` names another crate, and not itself.
            (_, Some(target)) if target.first() != Some(first) => {
                self.resolve(from, &[target, rest].concat())
            }
            _ => from.clone(),
        }
    }
}

impl Module {
    fn import(&mut self, tree: &UseTree, mut path: Names, is_used: bool) {
        let (last, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(&step.tree, path, is_used);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(tree, path.clone(), is_used));
            }
            UseTree::Name(name) if name.ident == "self" => (None, path.last().cloned()),
            UseTree::Name(name) => (Some(&name.ident), Some(name.ident.to_string())),
            UseTree::Rename(rename) => (Some(&rename.ident), Some(rename.rename.to_string())),
            UseTree::Glob(_) => (None, None),
        };
        path.extend(last.map(ToString::to_string));
        self.imports.extend(name.map(|name| (name, path.clone())));
        self.uses.extend(is_used.then_some(path));
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.import(&item.tree, Names::new(), matches!(item.vis, Visibility::Inherited));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        // A single name is local, or was counted where it was imported.
        if path.segments.len() > 1 {
            self.uses.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }
}

fn is_for_tests(attribute: &Attribute) -> bool {
    attribute.path().is_ident("cfg") && attribute.parse_args::<syn::Ident>().is_ok_and(|name| name == "test")
}

fn parse(file: &Path) -> anyhow::Result<Vec<Item>> {
    let parsed = || anyhow::Ok(syn::parse_file(&std::fs::read_to_string(file)?)?.items);
    parsed().with_context(|| file.display().to_string())
}
