//! `GET /v1/filters`: the filters that this replica has heard from, as far as the token reads their policy.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use toolgate_policy::ServerId;
use toolgate_resources::types::Kind;
use toolgate_service::source::Feed;

use super::{NO_TOKEN, Server};
use crate::access::Presented;
use crate::delivery::cursor::Progress;
use crate::delivery::fleet::Record;
use crate::filters::{Filter, FleetReport};

/// With `server=NAMESPACE/NAME`, only the filters that govern that server are listed. With `version` too, each says
/// whether it has that namespace's sessions as of that resource version.
pub async fn report(State(server): State<Arc<Server>>, uri: Uri, headers: HeaderMap) -> Response {
    let presented = Presented::by(&headers);
    let Some(reach) = server.access.reach_of_listing(&presented) else { return NO_TOKEN.into_response() };
    let parameter = |name| {
        let mut pairs = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        pairs.find(|(given, _)| given == name).map(|(_, value)| value)
    };
    let wanted = parameter("server").map(|id| id.parse::<ServerId>()).transpose();
    let version = parameter("version").map(|text| text.parse::<u64>()).transpose();
    let (Ok(wanted), Ok(version)) = (wanted, version) else {
        return (StatusCode::BAD_REQUEST, "expected server=NAMESPACE/NAME and version=NUMBER\n")
            .into_response();
    };
    if wanted.as_ref().is_some_and(|id| !reach.reads(id.namespace())) {
        return (StatusCode::UNAUTHORIZED, "this token does not read that namespace\n").into_response();
    }
    let delivery = &server.store.delivery;
    let snapshot = delivery.snapshot();
    let (records, complete) = delivery.fleet.records();
    let is_listed = |record: &&Record| match &wanted {
        Some(id) => record.audience.scope.includes(id),
        None => reach.overlaps(&record.audience.scope),
    };
    let describe = |record: &Record| {
        let has_change = wanted.as_ref().zip(version).map(|(id, version)| {
            record.progress(&snapshot).is_some_and(|progress| sessions_position(progress, id) >= version)
        });
        let mut filter = Filter { has_change, ..record.describe(&snapshot) };
        // A tenant may learn that a shared gateway lags, but not which other namespaces it governs.
        if !reach.covers(&filter.scope) {
            filter.scope.server = wanted.clone();
            filter.scope.namespaces = None;
            filter.unreadable_servers = 0;
        }
        filter
    };
    let marks = || snapshot.progress.iter().flat_map(|progress| progress.marks.values());
    let report = FleetReport {
        connected: snapshot.progress.is_some() && delivery.is_connected(),
        position: marks().map(|mark| mark.position).max().unwrap_or(0),
        digest: format!("{:016x}", marks().fold(0, |digest, mark| digest ^ mark.digest)),
        complete,
        expected_filters: if reach.namespaces().is_none() { delivery.fleet.expected() } else { 0 },
        broken_files: server.store.source.broken_files(),
        filters: records.iter().filter(is_listed).map(describe).collect(),
    };
    ([(header::CONTENT_TYPE, "application/json")], serde_json::to_vec(&report).unwrap_or_default())
        .into_response()
}

fn sessions_position(progress: &Progress, server: &ServerId) -> u64 {
    let feeds = [None, Some(server.namespace().to_owned())]
        .map(|namespace| Feed::Watch { kind: Kind::Session, namespace });
    feeds.iter().find_map(|feed| progress.marks.get(&feed.to_string())).map_or(0, |mark| mark.position)
}
