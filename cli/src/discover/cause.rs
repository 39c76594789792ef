//! Says in one sentence why a server could not be listed. The libraries' own messages name Rust types and
//! quote whole pages, so they are not shown.

use std::error::Error;
use std::io::{self, ErrorKind};

use http::header::{CONTENT_TYPE, LOCATION};
use rmcp::model::ErrorData;
use rmcp::service::{ClientInitializeError, ServiceError};
use rmcp::transport::DynamicTransportError;
use rmcp::transport::streamable_http_client::StreamableHttpError;
use rustls::CertificateError;
use toolgate_service::fetch::without_secrets;

/// How many characters of a server's own text are quoted.
const MAX_QUOTED: usize = 200;
const NOT_MCP: &str = "the server's answer is not valid MCP";
const CLOSED: &str = "the server closed the connection before it had answered";

fn quoted(text: &str) -> String {
    text.lines().next().unwrap_or_default().chars().take(MAX_QUOTED).collect()
}

/// An I/O error's `source` skips the error that it wraps, so that one is asked for by name.
fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| match error.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as _),
        None => (*error).source(),
    })
}

/// For a request that got no reply.
pub fn of_connection(error: &reqwest::Error) -> String {
    if error.is_dns() {
        return "the host's name cannot be resolved".to_owned();
    }
    if let Some(tls) = causes(error).find_map(|cause| cause.downcast_ref::<rustls::Error>()) {
        return of_tls(tls).to_owned();
    }
    let kind =
        causes(error).filter_map(|cause| cause.downcast_ref::<io::Error>()).last().map(io::Error::kind);
    match kind {
        Some(ErrorKind::ConnectionRefused) => {
            "the connection was refused; check the port, and that the server is running"
        }
        Some(ErrorKind::TimedOut) => "the connection timed out",
        Some(ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable) => "there is no route to the host",
        Some(ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe) => CLOSED,
        _ if error.is_connect() => {
            let innermost = causes(error).last().map(ToString::to_string).unwrap_or_default();
            return format!("no connection could be made ({})", quoted(&innermost));
        }
        _ => "the server sent no HTTP reply; check the port, and whether the URL should start with https",
    }
    .to_owned()
}

fn of_tls(error: &rustls::Error) -> &'static str {
    use CertificateError::{Expired, ExpiredContext, NotValidForName, NotValidForNameContext};
    match error {
        rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. }) => {
            "the server's certificate has expired"
        }
        rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "the server's certificate is for another host"
        }
        rustls::Error::InvalidCertificate(_) => {
            "the server's certificate is not trusted; name its CA's file in SSL_CERT_FILE"
        }
        rustls::Error::InvalidMessage(_) => "the server does not speak TLS; try http in place of https",
        _ => "the TLS handshake failed",
    }
}

/// For the reply to `initialize`. Returns `None` if its status and headers show nothing wrong.
pub fn of_reply(reply: &reqwest::Response) -> Option<String> {
    let header = |name| reply.headers().get(name).and_then(|value| value.to_str().ok());
    let media_type = header(CONTENT_TYPE).and_then(|value| value.split(';').next()).unwrap_or_default();
    let media_type = media_type.trim().to_ascii_lowercase();
    let advice = match (reply.status().as_u16(), media_type.as_str()) {
        (200 | 400, "application/json" | "text/event-stream") => return None,
        (200..300, "text/html") => " with a web page, so this is not its MCP endpoint".to_owned(),
        (200..300, _) => " with something other than MCP, so this is not its MCP endpoint".to_owned(),
        (300..400, _) => match header(LOCATION).and_then(|target| reply.url().join(target).ok()) {
            Some(target) => format!("; if you trust {}, use that URL", quoted(&without_secrets(&target))),
            None => String::new(),
        },
        (401, _) => "; give credentials that it accepts, as in -H \"Authorization: Bearer TOKEN\"".to_owned(),
        (403, _) => "; give the credentials of a caller who has access, with -H".to_owned(),
        (404 | 405, _) => "; check the path, which is usually /mcp or /sse".to_owned(),
        (421, _) => "; use a host name that it accepts".to_owned(),
        _ => String::new(),
    };
    Some(format!("the server answered {}{advice}", reply.status()))
}

pub fn of_handshake(error: &ClientInitializeError) -> String {
    match error {
        ClientInitializeError::LegacyFallbackFailed { fallback, .. } => of_handshake(fallback),
        ClientInitializeError::JsonRpcError(error) => of_refusal(error),
        ClientInitializeError::TransportError { error, .. } => of_transport(error),
        ClientInitializeError::ConnectionClosed(_) => CLOSED.to_owned(),
        ClientInitializeError::NoCompatibleProtocolVersion { .. } => {
            "the server speaks no version of MCP that toolgate knows".to_owned()
        }
        _ => NOT_MCP.to_owned(),
    }
}

pub fn of_list(method: &str, error: &ServiceError) -> String {
    let cause = match error {
        ServiceError::McpError(error) => of_refusal(error),
        ServiceError::TransportSend(error) => of_transport(error),
        ServiceError::TransportClosed => CLOSED.to_owned(),
        ServiceError::ListPaginationExceeded { max_pages } => format!("it has more than {max_pages} pages"),
        ServiceError::ResponseDecode { path, .. } if !path.is_empty() => {
            format!("{NOT_MCP}, at {}", quoted(path))
        }
        _ => NOT_MCP.to_owned(),
    };
    format!("{method} failed because {cause}")
}

fn of_refusal(error: &ErrorData) -> String {
    format!("the server answered with error {}, \"{}\"", error.code.0, quoted(&error.message))
}

fn of_transport(error: &DynamicTransportError) -> String {
    // Our own HTTP+SSE transport has already put its error into words.
    if let Some(error) = error.error.downcast_ref::<io::Error>() {
        return quoted(&error.to_string());
    }
    let answered = |status: &dyn std::fmt::Display| format!("the server answered {status}");
    match error.error.downcast_ref::<StreamableHttpError<reqwest::Error>>() {
        Some(StreamableHttpError::Client(error)) => of_connection(error),
        Some(StreamableHttpError::HttpStatus(error)) => answered(&error.status),
        Some(StreamableHttpError::AuthRequired(_)) => answered(&"401 Unauthorized"),
        Some(StreamableHttpError::InsufficientScope(_)) => answered(&"403 Forbidden"),
        Some(StreamableHttpError::SessionExpired) => "the server has ended the session".to_owned(),
        Some(StreamableHttpError::ResponseBodyTooLarge { max_size }) => {
            format!("the server's answer is larger than {max_size} bytes")
        }
        // The SDK writes other statuses as `HTTP STATUS: BODY`.
        Some(StreamableHttpError::UnexpectedServerResponse(text)) => {
            let status = text.strip_prefix("HTTP ").and_then(|rest| rest.split(':').next());
            status.map_or_else(|| NOT_MCP.to_owned(), |status| answered(&quoted(status)))
        }
        _ => NOT_MCP.to_owned(),
    }
}
