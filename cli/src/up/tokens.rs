//! Follows Envoy's fetching of OAuth tokens for upstreams, by its stats. Envoy's own log of it is turned off,
//! because that quotes the issuer's replies, which may hold a secret.

use std::path::Path;
use std::time::{Duration, Instant};

use super::admin::Stats;

/// The end of each stat's name, and what it means.
const FAILURES: [(&str, &str); 3] = [
    ("on_bad_response_code", "the issuer refused; check the URL, the client's ID and secret, and the scopes"),
    ("on_bad_token", "the issuer's reply has no access_token or no expires_in"),
    ("on_stream_reset", "the issuer cannot be reached"),
];

/// Waits until `count` tokens have come. After a few seconds it says what is wrong, and goes on without them.
pub async fn wait_for(count: usize, admin: &Path) {
    let started = Instant::now();
    let mut stats = Stats::default();
    while stats.sum("token_fetched") < count {
        if started.elapsed() > Duration::from_secs(5) {
            let cause = FAILURES.iter().find(|(name, _)| stats.sum(name) > 0);
            let cause = cause.map_or("the issuer has not answered", |(_, cause)| cause);
            return tracing::warn!("an upstream has no OAuth token yet, and its calls get 503: {cause}");
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
        stats = Stats::read(admin, "token_fetch").await;
    }
}
