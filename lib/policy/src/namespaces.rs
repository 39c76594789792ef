//! How much of each namespace a proxy governs. The filter, policy-sync and `toolgate doctor` all ask here.

use serde::Deserialize;

use crate::glob::glob_matches;

/// In `excludeNamespaces`, this stands for every namespace that `namespaces` does not list.
const THE_REST: &str = "*";

/// The filter's settings `namespaces` and `excludeNamespaces`. Both hold names, or globs with `*`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Namespaces {
    /// `None` lists every namespace.
    pub namespaces: Option<Vec<String>>,
    pub exclude_namespaces: Vec<String>,
}

/// Which requests to the Services of one namespace are judged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Coverage {
    /// All of them. A Service that has no MCPServer is refused.
    Everything,
    /// Those to a Service that has an MCPServer.
    DeclaredServers,
    Nothing,
}

impl Namespaces {
    pub fn coverage(&self, namespace: &str) -> Coverage {
        let is_listed = self
            .namespaces
            .as_ref()
            .is_none_or(|globs| globs.iter().any(|glob| glob_matches(glob, namespace)));
        if self.excludes_by_name(namespace) {
            Coverage::Nothing
        } else if is_listed {
            Coverage::Everything
        } else if self.excludes_the_rest() {
            Coverage::Nothing
        } else {
            Coverage::DeclaredServers
        }
    }

    /// Whether nothing outside `namespaces` is judged.
    pub fn excludes_the_rest(&self) -> bool {
        self.exclude_namespaces.iter().any(|glob| glob == THE_REST)
    }

    fn excludes_by_name(&self, namespace: &str) -> bool {
        self.exclude_namespaces.iter().any(|glob| glob != THE_REST && glob_matches(glob, namespace))
    }

    /// Refuses lists that would leave traffic ungoverned by mistake.
    pub fn check(&self) -> Result<(), &'static str> {
        let is_glob = |glob: &String| {
            !glob.is_empty() && glob.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'*'))
        };
        if self.namespaces.as_ref().is_some_and(|globs| globs.is_empty() || !globs.iter().all(is_glob)) {
            Err("namespaces must list names or globs with `*`; leave it out to govern everything")
        } else if !self.exclude_namespaces.iter().all(is_glob) {
            Err("excludeNamespaces must list names or globs with `*`")
        } else if self.namespaces.iter().flatten().any(|listed| self.excludes_by_name(listed))
            || self.excludes_by_name(THE_REST)
        {
            Err("excludeNamespaces takes away a whole entry of namespaces; remove one of the two")
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Coverage::{DeclaredServers, Everything, Nothing};
    use super::*;

    #[test]
    fn only_an_exclusion_leaves_a_declared_server_unjudged() {
        for (settings, expected) in [
            ("{}", [Everything, Everything, Everything]),
            (r#"{"namespaces":["mcp-*"]}"#, [Everything, Everything, DeclaredServers]),
            (r#"{"excludeNamespaces":["pay*"]}"#, [Everything, Everything, Nothing]),
            (
                r#"{"namespaces":["mcp-*"],"excludeNamespaces":["mcp-b"]}"#,
                [Everything, Nothing, DeclaredServers],
            ),
            (r#"{"namespaces":["mcp-*"],"excludeNamespaces":["*"]}"#, [Everything, Everything, Nothing]),
            (r#"{"namespaces":["mcp-*"],"excludeNamespaces":["*","mcp-b"]}"#, [Everything, Nothing, Nothing]),
        ] {
            let namespaces: Namespaces = serde_json::from_str(settings).unwrap();
            assert_eq!(["mcp-a", "mcp-b", "payments"].map(|name| namespaces.coverage(name)), expected);
            assert_eq!(namespaces.check(), Ok(()), "{settings}");
        }
    }
}
