//! What a program keeps of each object in a cluster, besides the catalog.

use std::collections::BTreeMap;

use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;

use crate::api_server::Item;

/// Keeps a note on each object, from the parts of it that the catalog leaves out. `()` keeps none.
pub trait Notes: Send + Sync {
    type Note: Send;

    fn note(&self, kind: Kind, item: &Item) -> Option<Self::Note>;
    /// Takes a whole list. What it lacks was deleted while there was no watch.
    fn replace(&self, kind: Kind, namespace: Option<&str>, listed: BTreeMap<Key, Self::Note>);
    /// `None` is for an object that was deleted.
    fn record(&self, changes: Vec<(Key, Option<Self::Note>)>);
}

impl Notes for () {
    type Note = ();

    fn note(&self, _: Kind, _: &Item) -> Option<()> {
        None
    }

    fn replace(&self, _: Kind, _: Option<&str>, _: BTreeMap<Key, ()>) {}

    fn record(&self, _: Vec<(Key, Option<()>)>) {}
}
