//! Follows Envoy's fetching of OAuth tokens for upstreams, by its stats. Envoy's own log of it is turned off,
//! because that quotes the issuer's replies, which may hold a secret.

use std::path::Path;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

/// The end of each stat's name, and what it means.
const FAILURES: [(&str, &str); 3] = [
    ("on_bad_response_code", "the issuer refused; check the URL, the client's ID and secret, and the scopes"),
    ("on_bad_token", "the issuer's reply has no access_token or no expires_in"),
    ("on_stream_reset", "the issuer cannot be reached"),
];

/// Waits until `count` tokens have come. After a few seconds it says what is wrong, and goes on without them.
pub async fn wait_for(count: usize, admin: &Path) {
    let (started, mut stats) = (Instant::now(), String::new());
    while sum(&stats, "token_fetched") < count {
        if started.elapsed() > Duration::from_secs(5) {
            let cause = FAILURES.iter().find(|(name, _)| sum(&stats, name) > 0);
            let cause = cause.map_or("the issuer has not answered", |(_, cause)| cause);
            return tracing::warn!("an upstream has no OAuth token yet, and its calls get 503: {cause}");
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
        stats = read_stats(admin).await.unwrap_or_default();
    }
}

async fn read_stats(admin: &Path) -> std::io::Result<String> {
    let (mut stream, mut reply) = (UnixStream::connect(admin).await?, String::new());
    stream
        .write_all(b"GET /stats?filter=token_fetch HTTP/1.1\r\nhost: admin\r\nconnection: close\r\n\r\n")
        .await?;
    stream.read_to_string(&mut reply).await?;
    Ok(reply)
}

fn sum(stats: &str, suffix: &str) -> usize {
    let values =
        stats.lines().filter_map(|line| line.split_once(": ")).filter(|(name, _)| name.ends_with(suffix));
    values.filter_map(|(_, value)| value.parse::<usize>().ok()).sum()
}
