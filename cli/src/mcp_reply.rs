//! Reads the messages of an MCP server's HTTP reply as the text that the server sent.
//!
//! The SDK's types leave out the fields that they do not know, which a pinned digest and a relay both need.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::StreamExt;
use futures::stream::BoxStream;
use sse_stream::SseStream;
use toolgate_service::fetch;

pub const MAX_MESSAGE: usize = 32 << 20;

/// The stream ends early if the reply breaks off, or has a message that is too large.
pub fn messages(reply: reqwest::Response) -> BoxStream<'static, String> {
    if !fetch::is_event_stream(reply.headers()) {
        let body = async {
            let body = fetch::body(reply, MAX_MESSAGE).await.ok()?;
            String::from_utf8(body).ok().filter(|text| (1..=MAX_MESSAGE).contains(&text.len()))
        };
        return futures::stream::once(body).filter_map(std::future::ready).boxed();
    }
    let since_the_last_event = Arc::new(AtomicUsize::new(0));
    let counter = since_the_last_event.clone();
    let chunks = reply.bytes_stream().map(move |chunk| match chunk {
        Ok(chunk) if counter.fetch_add(chunk.len(), Ordering::Relaxed) <= MAX_MESSAGE => Ok(chunk),
        _ => Err(io::Error::other("the stream broke off")),
    });
    SseStream::from_bytes_stream(chunks)
        .take_while(|event| std::future::ready(event.is_ok()))
        .filter_map(move |event| {
            since_the_last_event.store(0, Ordering::Relaxed);
            let event =
                event.ok().filter(|event| event.event.as_deref().is_none_or(|name| name == "message"));
            std::future::ready(event.and_then(|event| event.data).filter(|data| !data.trim().is_empty()))
        })
        .boxed()
}
