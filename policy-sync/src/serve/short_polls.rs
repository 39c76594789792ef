//! Serves a connection for as long as it brings only short polls, as nearly every filter's does.
//!
//! hyper keeps about 20 KiB of buffers for each connection, and setting them up takes longer than answering a
//! sidecar. Here a connection has no buffer while it waits. The first request of any other kind sends the
//! connection to hyper for good.

use std::io::{ErrorKind, IoSlice, Write};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::timeout;
use toolgate_policy::sync::PATH;

use super::answer::Answer;
use crate::access::Presented;

/// The most bytes of a short poll, with its head.
const MAX_BYTES: usize = super::connections::BUFFER_BYTES;
/// Enough for most polls.
const USUAL_BYTES: usize = 4 << 10;
const MAX_HEADERS: usize = 40;
/// These change where a request ends, or what becomes of its connection.
const HEADERS_FOR_HYPER: [&str; 4] = ["transfer-encoding", "expect", "connection", "upgrade"];

enum Request {
    /// `length` is that of the whole request.
    ShortPoll {
        presented: Presented,
        body: Bytes,
        length: usize,
    },
    Unfinished,
    Other,
}

/// Returns what has been read of the first request that is not a short poll. `None` if the connection is over,
/// as it is when no request has come within `idle`.
pub async fn serve<F: Future<Output = Answer>>(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    idle: Duration,
    answer: impl Fn(Presented, Bytes) -> F,
) -> Option<Vec<u8>> {
    let mut unread = Vec::new();
    loop {
        let request = timeout(idle, read(stream, &mut unread)).await.ok()??;
        let Request::ShortPoll { presented, body, length } = request else { return Some(unread) };
        unread = unread.get(length..)?.to_vec();
        let answer = tokio::select! {
            biased;
            answer = answer(presented, body) => answer,
            () = hung_up(stream, &mut unread) => return None,
        };
        let closes = answer.closes;
        write(stream, answer).await.ok()?;
        if closes {
            _ = stream.shutdown().await;
            return None;
        }
    }
}

async fn read(stream: &mut (impl AsyncRead + Unpin), unread: &mut Vec<u8>) -> Option<Request> {
    loop {
        match parse(unread) {
            Request::Unfinished if unread.len() < MAX_BYTES => read_more(stream, unread).await?,
            request => return Some(request),
        }
    }
}

/// Adds the next bytes to `unread`, and takes no memory until they have come. `None` if the client has left.
async fn read_more(stream: &mut (impl AsyncRead + Unpin), unread: &mut Vec<u8>) -> Option<()> {
    std::future::poll_fn(|context| {
        let mut space = [MaybeUninit::uninit(); USUAL_BYTES];
        let mut buffer = ReadBuf::uninit(&mut space);
        let result = ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer));
        unread.extend_from_slice(buffer.filled());
        Poll::Ready(result.ok().filter(|()| !buffer.filled().is_empty()))
    })
    .await
}

fn parse(bytes: &[u8]) -> Request {
    if bytes.is_empty() {
        return Request::Unfinished;
    }
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut headers);
    let start = match head.parse(bytes) {
        Ok(httparse::Status::Complete(start)) => start,
        Ok(httparse::Status::Partial) => return Request::Unfinished,
        Err(_) => return Request::Other,
    };
    let values = |name: &'static str| {
        head.headers.iter().filter(move |one| one.name.eq_ignore_ascii_case(name)).map(|one| one.value)
    };
    let is_plain_poll = (head.method, head.path, head.version) == (Some("POST"), Some(PATH), Some(1))
        && HEADERS_FOR_HYPER.iter().all(|name| values(name).next().is_none())
        && values("content-length").count() == 1;
    let digits = values("content-length").next().filter(|text| text.iter().all(u8::is_ascii_digit));
    let declared = digits.and_then(|digits| std::str::from_utf8(digits).ok()?.parse::<usize>().ok());
    let length = declared.and_then(|declared| declared.checked_add(start));
    let Some(length) = length.filter(|length| is_plain_poll && *length <= MAX_BYTES) else {
        return Request::Other;
    };
    bytes.get(start..length).map_or(Request::Unfinished, |body| Request::ShortPoll {
        presented: Presented::from_headers(|name| values(name).next()),
        body: Bytes::copy_from_slice(body),
        length,
    })
}

/// Resolves when the client has left. If it sends more instead, that is kept for the next request.
async fn hung_up(stream: &mut (impl AsyncRead + Unpin), unread: &mut Vec<u8>) {
    if unread.is_empty() && read_more(stream, unread).await.is_none() {
        return;
    }
    std::future::pending().await
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), answer: Answer) -> std::io::Result<()> {
    let mut head = Vec::with_capacity(512);
    Write::write_fmt(
        &mut head,
        format_args!("HTTP/1.1 {}\r\ncontent-length: {}\r\n", answer.status, answer.len()),
    )?;
    for (name, value) in answer.headers() {
        [name, ": ", value, "\r\n"].iter().for_each(|part| head.extend_from_slice(part.as_bytes()));
    }
    head.extend_from_slice(b"\r\n");
    let mut pieces = Vec::with_capacity(32);
    pieces.extend([&*head].into_iter().chain(answer.shared.pieces()).chain([&*answer.own]).map(IoSlice::new));
    let mut unsent = pieces.as_mut_slice();
    while !unsent.is_empty() {
        match stream.write_vectored(unsent).await? {
            0 => return Err(ErrorKind::WriteZero.into()),
            sent => IoSlice::advance_slices(&mut unsent, sent),
        }
    }
    stream.flush().await
}

#[cfg(test)]
mod tests {
    use axum::http::StatusCode;
    use tokio::io::AsyncReadExt;

    use super::*;

    const POLL: &str = "POST /v1/policy HTTP/1.1\r\nhost: a\r\nContent-Length: 2\r\n\r\n{}";

    /// How many answers the input gets if it comes in pieces of this size, and what is left for hyper.
    async fn outcome(input: &str, piece: usize) -> (usize, Option<String>) {
        let ((mut sender, input_end), (output_end, mut receiver)) =
            (tokio::io::duplex(piece), tokio::io::duplex(4096));
        let server = async {
            let mut stream = tokio::io::join(input_end, output_end);
            let answer = |_, body: Bytes| async move {
                assert_eq!(body, "{}");
                // Lets the next request begin to arrive while this one is held.
                tokio::task::yield_now().await;
                Answer { closes: false, ..Answer::refusal((StatusCode::OK, "fine")) }
            };
            let mut left = serve(&mut stream, Duration::from_secs(90), answer).await?;
            stream.read_to_end(&mut left).await.unwrap();
            String::from_utf8(left).ok()
        };
        let client = async move { sender.write_all(input.as_bytes()).await.unwrap() };
        let (left, ()) = tokio::join!(server, client);
        let mut output = String::new();
        receiver.read_to_string(&mut output).await.unwrap();
        (output.matches("HTTP/1.1 200 OK\r\ncontent-length: 4\r\n").count(), left)
    }

    #[tokio::test]
    async fn any_request_but_a_plain_short_poll_is_left_whole_for_hyper() {
        let with = |header: &str| POLL.replace("host: a", header);
        for other in [
            "GET /healthz HTTP/1.1\r\n\r\n".to_owned(),
            "\u{16}\u{3}\u{1}".to_owned(),
            POLL.replace("1.1", "1.0"),
            POLL.replace("policy", "policy?a"),
            POLL.replace(": 2", ": +2"),
            POLL.replace(": 2", ": 20000"),
            POLL.replace(": 2", &format!(": {}", usize::MAX)),
            POLL.replace("Content-Length", "a"),
            with("content-length: 2"),
            with("Transfer-Encoding: chunked"),
            with("expect: 100-continue"),
            with("connection: close"),
            with(&format!("a: {}", "a".repeat(MAX_BYTES))),
        ] {
            for piece in [7, 100, 1 << 20] {
                let input = [POLL, POLL, &other].concat();
                assert_eq!(outcome(&input, piece).await, (2, Some(other.clone())), "in pieces of {piece}");
            }
        }
    }

    #[tokio::test]
    async fn a_poll_that_is_cut_short_or_given_up_gets_no_answer() {
        assert_eq!(outcome(POLL.strip_suffix('}').unwrap(), 100).await, (0, None));
        assert_eq!(outcome(POLL, 100).await, (0, None));
    }
}
