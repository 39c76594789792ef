//! Makes the response that refuses a governed request.

use toolgate_mcp::rpc::RequestIds;

use crate::read::GovernedRequest;
use crate::refusal::{Refusal, Response};
use crate::worker::Worker;

pub fn response(request: &GovernedRequest, worker: &Worker, refusal: &Refusal, to: &RequestIds) -> Response {
    let store = worker.store.borrow();
    let rules = store.server(&request.destination).map(|(_, server)| server.rules());
    let mut response = refusal.to_response(to, rules, request.from_browser);
    let Some(oauth) = rules.and_then(|rules| rules.auth.oauth()) else { return response };
    if request.for_localhost {
        response.point_to_localhost(oauth);
    }
    if let Some(resource) = &oauth.resource
        && store.claimants(&resource.host, &resource.metadata_path).count() > 1
    {
        response.name_the_server(&resource.metadata_path, &request.destination);
    }
    response
}
