//! The units in which a policy is delivered, and how their IDs are spelled on the wire.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};

use crate::cluster_bindings::SetId;
use crate::{InvalidServerId, ServerId};

/// Something that has shards of its own.
///
/// Version 0.2.0 reads every ID as `NAMESPACE/NAME`. So whatever is not a server is spelled with a namespace that
/// begins with `~`, which no real one can. IDs sort as they are spelled, with servers first.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub enum UnitId {
    Server(ServerId),
    Bindings(SetId),
    Team(Arc<str>),
    /// A kind that a later version has added. A filter of that version may list one in its inventory.
    Unknown(Arc<str>),
}

impl UnitId {
    /// Whether a server's ID would be read as something else, so that the server cannot be delivered.
    pub fn is_reserved(server: &ServerId) -> bool {
        server.as_str().starts_with('~')
    }

    pub fn server(&self) -> Option<&ServerId> {
        match self {
            Self::Server(id) => Some(id),
            Self::Bindings(_) | Self::Team(_) | Self::Unknown(_) => None,
        }
    }

    /// The length of the ID on the wire.
    pub fn bytes(&self) -> usize {
        let (prefix, name) = self.spelling();
        prefix.len() + name.len()
    }

    fn spelling(&self) -> (&'static str, Cow<'_, str>) {
        match self {
            Self::Server(id) => ("", id.as_str().into()),
            Self::Bindings(SetId::AllServers) => ("~all-servers/", "permits".into()),
            // A binding may name a role that cannot exist, and an ID has only one slash.
            Self::Bindings(SetId::Holders(role)) if role.contains(['%', '/']) => {
                ("~holders/", role.replace('%', "%25").replace('/', "%2F").into())
            }
            Self::Bindings(SetId::Holders(role)) => ("~holders/", Cow::Borrowed(role)),
            Self::Team(team) => ("~team/", Cow::Borrowed(team)),
            Self::Unknown(rest) => ("~", Cow::Borrowed(rest)),
        }
    }
}

impl TryFrom<String> for UnitId {
    type Error = InvalidServerId;

    fn try_from(text: String) -> Result<Self, InvalidServerId> {
        let Some(rest) = text.strip_prefix('~') else { return text.parse().map(Self::Server) };
        Ok(match rest.split_once('/') {
            Some(("all-servers", "permits")) => Self::Bindings(SetId::AllServers),
            Some(("holders", role)) => {
                Self::Bindings(SetId::Holders(role.replace("%2F", "/").replace("%25", "%").into()))
            }
            Some(("team", team)) => Self::Team(team.into()),
            _ => Self::Unknown(rest.into()),
        })
    }
}

impl Serialize for UnitId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (prefix, name) = self.spelling();
        serializer.collect_str(&format_args!("{prefix}{name}"))
    }
}

impl Ord for UnitId {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Server(one), Self::Server(other)) => one.cmp(other),
            _ => self.spelling().cmp(&other.spelling()),
        }
    }
}

impl PartialOrd for UnitId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn any_name_of_a_role_survives_delivery() {
        for role in ["reader", "a/b", "a%2Fb", "%25/%"] {
            let unit = UnitId::Bindings(SetId::Holders(role.into()));
            assert_eq!(serde_json::from_value::<UnitId>(json!(unit)).unwrap(), unit);
        }
    }

    #[test]
    fn ids_keep_their_spelling_and_sort_by_it() {
        let spelled = ["a-b/c", "a/b", "~all-servers/permits", "~holders/a%2Fb", "~holders/a-b", "~team/a"];
        let ids: Vec<UnitId> = serde_json::from_value(json!(spelled)).unwrap();
        assert_eq!(json!(ids), json!(spelled));
        assert!(spelled.is_sorted() && ids.is_sorted());
        assert_eq!(json!(UnitId::try_from("~later/a".to_owned()).unwrap()), "~later/a");
    }
}
