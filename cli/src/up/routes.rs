//! A route for each MCPServer, kept in a file that Envoy watches.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::{Value, json};
use toolgate_policy::ServerId;
use toolgate_policy::auth::METADATA_PREFIX;
use toolgate_resources::catalog::Catalog;
use toolgate_resources::problem::plain;
use toolgate_resources::types::{Kind, ServerSpec, non_empty};
use toolgate_service::disk::{self, Readers};
use toolgate_service::source::Source;
use url::{Position, Url};

use super::admission::{self, Admission, is_for_host};
use super::pairing::Pairing;
use super::upstream::Upstream;

pub const NAME: &str = "servers";
/// The name of the filter in `envoy/envoy.yaml` that turns an upstream's redirect into an error.
pub const REDIRECTS: &str = "toolgate.redirects";

pub struct Routes<'a> {
    path: &'a Path,
    pairing: Pairing<'a>,
    admission: Admission<'a>,
    base_url: &'a str,
    /// The settings of [`REDIRECTS`].
    redirects: Value,
    /// Of the servers that the file was written for.
    digest: Option<u64>,
    /// What has been said and still holds.
    told: BTreeSet<String>,
}

struct Served<'a> {
    id: &'a ServerId,
    spec: &'a ServerSpec,
    /// With no slash at its end, so empty for `/`.
    path: String,
    upstream: &'a Upstream,
}

impl<'a> Routes<'a> {
    pub fn new(
        path: &'a Path,
        pairing: Pairing<'a>,
        admission: Admission<'a>,
        base_url: &'a str,
        redirects: Value,
    ) -> Self {
        Self { path, pairing, admission, base_url, redirects, digest: None, told: BTreeSet::new() }
    }

    /// Writes the file again if the servers have changed.
    pub fn refresh(&mut self, source: &Source) -> anyhow::Result<()> {
        let contents = source.lock();
        let catalog = &contents.catalog;
        let digest = catalog.all(Kind::Server, None).fold(0, |sum, server| sum ^ server.digest);
        if self.digest.replace(digest) == Some(digest) {
            return Ok(());
        }
        self.pairing.settle(&Vec::from_iter(catalog.server_ids()));
        let mut remarks = BTreeSet::new();
        let hosts = declared_hosts(catalog);
        let routes = self.routes(catalog, &hosts, &mut remarks);
        drop(contents);
        for remark in remarks.difference(&self.told) {
            tracing::info!("{}", plain(remark));
        }
        self.told = remarks;
        let cors = json!({
            "@type": "type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy",
            "allow_origin_string_match": self.admission.origins.iter().map(|origin| json!({"exact": origin})).collect::<Vec<_>>(),
            "allow_methods": "GET, POST, DELETE",
            "allow_headers": "*",
            "expose_headers": "WWW-Authenticate, X-Toolgate-Reason, Mcp-Session-Id, Retry-After",
        });
        let filters = json!({"envoy.filters.http.cors": cors, admission::FILTER: self.admission.rules(&hosts, false), REDIRECTS: self.redirects});
        let file = json!({"resources": [{
            "@type": "type.googleapis.com/envoy.config.route.v3.RouteConfiguration",
            "name": NAME,
            "virtual_hosts": [{"name": NAME, "domains": ["*"], "routes": routes, "typed_per_filter_config": filters}],
        }]});
        // Envoy notices a file that is moved into place, and no other change.
        Ok(disk::replace(self.path, file.to_string().as_bytes(), Readers::Owner)?)
    }

    fn routes(&self, catalog: &Catalog, declared: &[String], remarks: &mut BTreeSet<String>) -> Vec<Value> {
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        for served in self.served(catalog, remarks) {
            by_path.entry(served.path.clone()).or_default().push(served);
        }
        let mut routes = Vec::new();
        let mut root_metadata = Vec::new();
        // In reverse order a path comes before every path that it lies under.
        for sharing in by_path.values_mut().rev() {
            sharing.sort_by_key(|served| non_empty(&served.spec.ingress_host).is_none());
            let mut hosts = BTreeSet::new();
            for served in &*sharing {
                let host = non_empty(&served.spec.ingress_host).filter(|_| sharing.len() > 1);
                if !hosts.insert(host) {
                    remarks
                        .insert(format!("{} is not served: another server has its host and path", served.id));
                    continue;
                }
                let for_host = host.map(|host| format!(" (Host: {host})")).unwrap_or_default();
                remarks.insert(format!(
                    "{} is at {}{}{for_host}, for {}",
                    served.id,
                    self.base_url,
                    served.spec.path(served.id.name()),
                    served.upstream.shown()
                ));
                routes.extend(self.routes_of(served, host, declared));
                if served.spec.auth.mode.has_token() {
                    root_metadata.push(route(served, host, METADATA_PREFIX, METADATA_PREFIX));
                }
            }
        }
        // With several servers, the filter answers for the metadata at the root where the host singles one out.
        if root_metadata.len() == 1 {
            routes.splice(..0, root_metadata);
        }
        routes
    }

    fn served<'c>(&'c self, catalog: &'c Catalog, remarks: &mut BTreeSet<String>) -> Vec<Served<'c>> {
        let ids: Vec<_> = catalog.server_ids().collect();
        let mut all = Vec::new();
        for (id, spec) in ids.iter().filter_map(|id| Some((*id, catalog.server_spec(id)?))) {
            match self.pairing.upstream_of(id, &ids) {
                Ok(upstream) => all.push(Served {
                    id,
                    spec,
                    path: spec.path(id.name()).trim_end_matches('/').to_owned(),
                    upstream,
                }),
                Err(cause) => _ = remarks.insert(format!("{id} is not served: {cause}")),
            }
        }
        let unused = self
            .pairing
            .upstreams
            .iter()
            .filter_map(|upstream| upstream.server.as_ref())
            .filter(|name| !ids.iter().any(|id| name.matches(id)));
        remarks
            .extend(unused.map(|id| format!("--upstream names {id}, but the policy has no such MCPServer")));
        if ids.is_empty() {
            remarks.insert("the policy has no MCPServer, so every request is refused".to_owned());
        }
        all
    }

    fn routes_of(&self, served: &Served<'_>, host: Option<&str>, declared: &[String]) -> Vec<Value> {
        let path = &served.path;
        let url = &served.upstream.url;
        let target = &url[Position::BeforePath..Position::AfterQuery];
        // Paths under the upstream's are not served, since another MCP server may be there.
        let paths = [if path.is_empty() { "/".to_owned() } else { path.clone() }, format!("{path}/")];
        let mut routes: Vec<_> = paths.iter().map(|path| route(served, host, path, target)).collect();
        // A client's query could override the upstream's, as with `?read_only=true`.
        for members in routes.iter_mut().filter_map(Value::as_object_mut).filter(|_| url.query().is_some()) {
            let filters = json!({admission::FILTER: self.admission.rules(declared, true)});
            members.insert("typed_per_filter_config".to_owned(), filters);
        }
        if served.spec.auth.mode.has_token() {
            let metadata = format!("{METADATA_PREFIX}{path}");
            routes.insert(0, route(served, host, &metadata, &metadata));
        }
        routes.splice(..0, message_endpoints(served, host));
        routes
    }
}

/// The hosts at which the servers' manifests say that they are found.
fn declared_hosts(catalog: &Catalog) -> Vec<String> {
    let hosts = catalog.server_ids().filter_map(|id| catalog.server_spec(id)).flat_map(|spec| {
        let resource = non_empty(&spec.auth.resource_url).and_then(|url| Url::parse(url).ok());
        [non_empty(&spec.ingress_host), resource.as_ref().and_then(Url::host_str)]
            .map(|host| admission::host(host?).ok())
    });
    hosts.flatten().collect::<BTreeSet<_>>().into_iter().collect()
}

/// An HTTP+SSE server tells its clients to post to a path of its own. The SDKs put that at, under or beside the
/// stream's path, or at the root. The filter puts it under the server's path, so that two servers never share one.
fn message_endpoints(served: &Served<'_>, host: Option<&str>) -> Vec<Value> {
    let own = served.upstream.url.path().trim_end_matches('/');
    let folders = [own, own.rsplit_once('/').unwrap_or_default().0, "", "/mcp"];
    let names = |folder| ["/message", "/messages", "/messages/"].map(|name| format!("{folder}{name}"));
    let paths: BTreeSet<_> = folders.into_iter().flat_map(names).chain([own.to_owned()]).collect();
    // The filter lets such a request through only with the tag that it gave to this server's endpoint.
    let in_a_session = [
        json!({"name": ":method", "string_match": {"exact": "POST"}}),
        json!({"name": ":path", "string_match": {"safe_regex": {"regex": "(?i)[^?]*[?](.*&)?session_?id=.*"}}}),
    ];
    let endpoint = |path: String| {
        let mut route = route(served, host, &format!("{}{path}", served.path), &path);
        if let Some(Value::Array(headers)) = route.pointer_mut("/match/headers") {
            headers.extend(in_a_session.clone());
        }
        route
    };
    paths.into_iter().filter(|path| !path.is_empty()).map(endpoint).collect()
}

fn route(served: &Served<'_>, host: Option<&str>, path: &str, rewritten: &str) -> Value {
    let upstream = served.upstream;
    // Many servers refuse any Host or Origin but their own. Ours have been checked by now.
    let authority = &upstream.url[Position::BeforeHost..Position::AfterPort];
    json!({
        "match": {"path": path, "headers": host.map(is_for_host).as_slice()},
        "route": {"cluster": upstream.cluster_name(), "prefix_rewrite": rewritten, "timeout": "0s", "host_rewrite_literal": authority},
        "request_headers_to_remove": ["origin"],
        "metadata": {"filter_metadata": {"toolgate": {"server": served.id, "endpointPrefix": served.path}}},
    })
}
