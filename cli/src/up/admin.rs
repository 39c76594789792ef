//! Asks Envoy's admin interface, which listens on a Unix socket in a folder that only our user can enter.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

/// A client's idle stream never ends by itself, so the wait for requests in flight is short.
const LONGEST_DRAIN: Duration = Duration::from_secs(5);

/// The end of each stat's name, and what it means.
const TOKEN_FAILURES: [(&str, &str); 3] = [
    ("on_bad_response_code", "the issuer refused; check the URL, the client's ID and secret, and the scopes"),
    ("on_bad_token", "the issuer's reply has no access_token or no expires_in"),
    ("on_stream_reset", "the issuer cannot be reached"),
];

/// The stats whose names match a regular expression.
#[derive(Default)]
struct Stats(String);

impl Stats {
    /// There are none if Envoy does not answer.
    async fn read(admin: &Path, filter: &str) -> Self {
        Self(ask(admin, &format!("GET /stats?filter={filter}")).await.unwrap_or_default())
    }

    /// Of those whose names end with `suffix`.
    fn sum(&self, suffix: &str) -> usize {
        let all = self.0.lines().filter_map(|line| line.split_once(": "));
        let values = all.filter(|(name, _)| name.ends_with(suffix));
        values.filter_map(|(_, value)| value.parse::<usize>().ok()).sum()
    }
}

/// Waits until Envoy has fetched `count` OAuth tokens. After a few seconds it says what is wrong, and goes on.
/// It goes by the stats, because Envoy's log of this is off: that quotes the issuer's replies, which may hold a secret.
pub async fn wait_for_tokens(count: usize, admin: &Path) {
    let started = Instant::now();
    let mut stats = Stats::default();
    while stats.sum("token_fetched") < count {
        if started.elapsed() > Duration::from_secs(5) {
            let cause = TOKEN_FAILURES.iter().find(|(name, _)| stats.sum(name) > 0);
            let cause = cause.map_or("the issuer has not answered", |(_, cause)| cause);
            return tracing::warn!("an upstream has no OAuth token yet, and its calls get 503: {cause}");
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
        stats = Stats::read(admin, "token_fetch").await;
    }
}

/// Closes Envoy's port, and waits a moment for the requests in flight.
pub async fn drain(admin: &Path) {
    let drained = async {
        _ = ask(admin, "POST /drain_listeners?graceful").await;
        let mut has_told = false;
        loop {
            let stats = Stats::read(admin, "http.mcp.downstream").await;
            let open = stats.sum("downstream_rq_active");
            if open + stats.sum("downstream_cx_tx_bytes_buffered") == 0 {
                return;
            }
            if open > 0 && !std::mem::replace(&mut has_told, true) {
                let seconds = LONGEST_DRAIN.as_secs();
                tracing::info!(
                    "stopping: open requests and streams ({open}) have {seconds} seconds to finish. Ctrl-C cuts them"
                );
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    _ = tokio::time::timeout(LONGEST_DRAIN, drained).await;
}

async fn ask(admin: &Path, method_and_path: &str) -> io::Result<String> {
    let mut stream = UnixStream::connect(admin).await?;
    let request = format!(
        "{method_and_path} HTTP/1.1\r\nhost: admin\r\ncontent-length: 0\r\nconnection: close\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).await?;
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await?;
    Ok(reply)
}
