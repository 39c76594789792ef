//! Paths that version 0.1.0 made public, for items that have since moved. New code should use the new paths.

use toolgate_policy::Millis;
use toolgate_policy::auth::KeySetId;

pub use crate::request::rpc;
pub use crate::sync::store;

use crate::exchange::{Exchange, GuardedReply};
use crate::host::Host;
use crate::identity::Edit;
use crate::refusal::{RequestIds, Response};
use crate::request::headers::Headers;

pub mod audit {
    pub use toolgate_policy::audit::{MAX_ENTRIES, MAX_TEXT, push_json_string};

    pub use crate::audit_log::{Judged as Event, Log, Subject};
}

pub mod head {
    pub use crate::request::headers::{Ambiguous, Headers as Head, Kind};
}

pub mod judge {
    pub use crate::decision::judge::{Judge, is_call};
    pub use crate::request::mcp_headers::McpHeaders as Hints;
}

pub mod poller {
    pub use crate::sync::poller::{Answer, LogLine as News, Poller, hold};
}

pub mod watch {
    pub use crate::exchange::GuardedReply as Watch;
}

#[doc(hidden)]
impl Exchange {
    pub fn request_head(
        &mut self,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Vec<Edit>, Response> {
        self.request_headers(headers, complete, host)
    }

    pub fn watches_reply(&self) -> bool {
        self.guards_reply()
    }

    pub fn reply_head(
        &mut self,
        headers: Headers<'_>,
        complete: bool,
        host: &impl Host,
    ) -> Result<Option<GuardedReply>, Response> {
        self.reply_headers(headers, complete, host)
    }
}

#[doc(hidden)]
impl rpc::Body<'_> {
    pub fn addressees(&self) -> RequestIds {
        self.request_ids()
    }
}

#[doc(hidden)]
impl store::Store {
    pub fn wish_for_keys(&mut self, id: KeySetId, now: Millis) {
        self.request_keys(id, now);
    }

    pub fn wishes(&self, now: Millis) -> impl Iterator<Item = KeySetId> {
        self.key_requests(now)
    }
}
