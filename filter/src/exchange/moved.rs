//! Refuses a request that may not be going where it was judged for.

use toolgate_mcp::rpc::Body;

use crate::host::Host;
use crate::judge::Verdict;
use crate::read::GovernedRequest;
use crate::refusal::{Refusal, Response};
use crate::worker::Worker;
use crate::{act, audit};

/// No server's rules are asked, so observe mode does not apply.
pub fn refuse(
    request: &GovernedRequest,
    refusal: &Refusal,
    body: Option<&Body<'_>>,
    worker: &Worker,
    host: &impl Host,
) -> Response {
    let messages = body.into_iter().flat_map(|body| &body.messages);
    let verdict =
        Verdict::refusing_all(messages.map(|message| (message.audited_method(), message.item())), refusal);
    audit::record(request, &verdict, worker, host, host.now());
    act::response(request, worker, refusal, &body.map(Body::request_ids).unwrap_or_default())
}
