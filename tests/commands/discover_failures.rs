//! `toolgate discover` says in one plain sentence why it cannot list a server.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use toolgate_tests::upstream::{Upstream, whole};

use crate::run::{Ran, command, saved};

/// The cause that `discover` gives for a URL, to which a secret query is added.
fn cause(url: &str, trusted: &str) -> String {
    let (mut command, trusted) = (command(&format!("discover {url}?key=secret")), saved(trusted));
    let ran = Ran::of(command.env("NO_PROXY", "*").env("SSL_CERT_FILE", trusted.to_string())).exits(2);
    let cause = ran.stderr.strip_prefix(&format!("toolgate: cannot list what {url} offers: "));
    assert_eq!(ran.stdout, "");
    cause.unwrap_or_else(|| panic!("{ran}")).strip_suffix('\n').unwrap().to_owned()
}

fn certificate(name: &str) -> rcgen::CertifiedKey<rcgen::KeyPair> {
    rcgen::generate_simple_self_signed([name.to_owned()]).unwrap()
}

/// Serves each connection with `serve` until the set is dropped. Also returns the address.
async fn listen<F>(serve: impl Fn(TcpStream) -> F + Send + 'static) -> (JoinSet<()>, String)
where
    F: Future<Output = ()> + Send,
{
    let (listener, mut tasks) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), JoinSet::new());
    let address = listener.local_addr().unwrap().to_string();
    tasks.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            serve(stream).await;
        }
    });
    (tasks, address)
}

#[tokio::test(flavor = "multi_thread")]
async fn when_there_is_no_reply() {
    let other = certificate("other.example.test").cert.pem();
    // A port that is bound and does not listen refuses connections, and no other test can take it.
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    assert_eq!(
        cause(&format!("http://{}/mcp", closed.local_addr().unwrap()), &other),
        "the connection was refused; check the port, and that the server is running"
    );
    // A label this long fits in no DNS query, so none is sent.
    let nameless = format!("http://{}.invalid/mcp", "a".repeat(64));
    assert_eq!(cause(&nameless, &other), "the host's name cannot be resolved");

    let (_server, address) = listen(async |mut stream| {
        _ = stream.read(&mut [0; 4096]).await;
        _ = stream.write_all(b"220 mail.example.test ready\r\n").await;
        _ = stream.read_to_end(&mut Vec::new()).await;
    })
    .await;
    assert_eq!(
        cause(&format!("http://{address}/mcp"), &other),
        "the server sent no HTTP reply; check the port, and whether the URL should start with https"
    );
    assert_eq!(
        cause(&format!("https://{address}/mcp"), &other),
        "the server does not speak TLS; try http in place of https"
    );

    toolgate_service::init_tls();
    let own = certificate("notes.example.test");
    let key = PrivatePkcs8KeyDer::from(own.signing_key.serialize_der());
    let config = rustls::ServerConfig::builder_with_provider(CryptoProvider::get_default().unwrap().clone());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = config.with_single_cert(vec![own.cert.der().clone()], key.into()).unwrap();
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
    let (_server, address) = listen(move |stream| {
        let handshake = acceptor.accept(stream);
        async { _ = handshake.await }
    })
    .await;
    let url = format!("https://{address}/mcp");
    assert_eq!(
        cause(&url, &other),
        "the server's certificate is not trusted; name its CA's file in SSL_CERT_FILE"
    );
    assert_eq!(cause(&url, &own.cert.pem()), "the server's certificate is for another host");
}

#[tokio::test(flavor = "multi_thread")]
async fn when_the_reply_is_not_a_list() {
    let (server, ca) = (Upstream::start().await, certificate("other.example.test").cert.pem());
    let page = "<!doctype html>\n<p>Hello</p>";
    let moved = format!("307 Temporary Redirect; if you trust {}, use that URL", server.url("/mcp/"));
    for (status, media_type, expected) in [
        (200, "text/html", "200 OK with a web page, so this is not its MCP endpoint"),
        (200, "text/plain", "200 OK with something other than MCP, so this is not its MCP endpoint"),
        (307, "text/html", &moved),
        (
            401,
            "text/html",
            r#"401 Unauthorized; give credentials that it accepts, as in -H "Authorization: Bearer TOKEN""#,
        ),
        (403, "text/html", "403 Forbidden; give the credentials of a caller who has access, with -H"),
        (404, "text/html", "404 Not Found; check the path, which is usually /mcp or /sse"),
        (405, "application/json", "405 Method Not Allowed; check the path, which is usually /mcp or /sse"),
        (502, "text/html", "502 Bad Gateway"),
    ] {
        server.answer(move |_| {
            let mut reply = whole(media_type, page);
            *reply.status_mut() = status.try_into().unwrap();
            reply.headers_mut().insert("location", "/mcp/?key=secret".parse().unwrap());
            reply
        });
        assert_eq!(cause(&server.url("/mcp"), &ca), format!("the server answered {expected}"));
    }

    server.answer(|_| whole("application/json", r#"{"status": "ok"}"#));
    assert_eq!(cause(&server.url("/mcp"), &ca), "the server's answer is not valid MCP");

    for (starts, prefix) in [(false, ""), (true, "tools/list failed because ")] {
        server.answer(move |seen| {
            let request: Value = serde_json::from_slice(&seen.body).unwrap_or_default();
            let (key, value) = if starts && request["method"] == "initialize" {
                let about = json!({"name": "notes", "version": "1"});
                ("result", json!({"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}, "serverInfo": about}))
            } else {
                ("error", json!({"code": -32603, "message": "no \u{1b}database\nTraceback"}))
            };
            whole("application/json", json!({"jsonrpc": "2.0", "id": request["id"], key: value}).to_string())
        });
        assert_eq!(
            cause(&server.url("/mcp"), &ca),
            format!(r#"{prefix}the server answered with error -32603, "no \u{{1b}}database""#)
        );
    }
}
