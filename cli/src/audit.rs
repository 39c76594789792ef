//! An audit event, as the filter writes it.

use serde::Deserialize;
use toolgate_policy::Item;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Event {
    pub time: String,
    pub server: String,
    pub namespace: String,
    pub human_id: String,
    pub agent_id: String,
    pub subject_team_id: String,
    pub rpc_method: String,
    pub tool_name: String,
    pub prompt_name: Option<String>,
    pub resource_uri: Option<String>,
    pub decision: String,
    pub reason: String,
    pub enforced: bool,
    pub matched_grant: String,
}

impl Event {
    pub fn item(&self) -> Option<Item<'_>> {
        let tool = (!self.tool_name.is_empty()).then_some(Item::Tool(&self.tool_name));
        tool.or(self.prompt_name.as_deref().map(Item::Prompt))
            .or(self.resource_uri.as_deref().map(Item::Resource))
    }
}
