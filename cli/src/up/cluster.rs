//! The Envoy cluster that leads to a URL.

use std::path::Path;

use anyhow::Context;
use serde_json::{Value, json};
use url::Url;

const CA_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// `filter` is run on every request that the cluster sends.
pub fn cluster(name: &str, url: &Url, filter: Option<Value>) -> anyhow::Result<Value> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_name = url.domain().is_some();
    let address = json!({"socket_address": {"address": host, "port_value": url.port_or_known_default()}});
    let tls = (url.scheme() == "https").then(|| tls(host, is_name)).transpose()?;
    let codec = json!({"name": "envoy.filters.http.upstream_codec", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.upstream_codec.v3.UpstreamCodec",
    }});
    Ok(json!({
        "@type": "type.googleapis.com/envoy.config.cluster.v3.Cluster",
        "name": name,
        "type": if is_name { "LOGICAL_DNS" } else { "STATIC" },
        "dns_lookup_family": "ALL",
        "connect_timeout": "5s",
        "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address}}]}]},
        "transport_socket": tls,
        "typed_extension_protocol_options": {"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
            "@type": "type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions",
            "explicit_http_config": {"http_protocol_options": {}},
            // A call that meets a connection as the server closes it is lost, and cannot safely be sent again.
            // So Envoy closes idle connections first. Common servers wait 2 to 5 seconds.
            "common_http_protocol_options": {"idle_timeout": "1s"},
            "http_filters": filter.into_iter().chain([codec]).collect::<Vec<_>>(),
        }},
    }))
}

fn tls(host: &str, is_name: bool) -> anyhow::Result<Value> {
    let bundle = std::env::var("SSL_CERT_FILE")
        .ok()
        .or(CA_BUNDLES.into_iter().find(|path| Path::new(path).exists()).map(str::to_owned));
    let bundle = bundle.context("an https upstream needs a CA bundle; name one in SSL_CERT_FILE")?;
    Ok(json!({
        "name": "envoy.transport_sockets.tls",
        "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
            "sni": is_name.then_some(host),
            "common_tls_context": {
                "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
                "validation_context": {
                    "trusted_ca": {"filename": bundle},
                    "match_typed_subject_alt_names": [{"san_type": if is_name { "DNS" } else { "IP_ADDRESS" }, "matcher": {"exact": host}}],
                },
            },
        },
    }))
}
