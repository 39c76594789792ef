//! Traffic to ungoverned hosts that a filter would break by holding it.

use std::net::SocketAddr;

use bytes::Bytes;
use http_body_util::channel::Channel;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use toolgate_tests::client;

pub async fn passes_untouched(gateway: SocketAddr) {
    let to = |host| client::builder().resolve(host, gateway);
    let http1 = to("site.example.test").build().unwrap();

    let handshake = http1
        .get("http://site.example.test/echo")
        .header("connection", "upgrade")
        .header("upgrade", "websocket");
    let mut socket = handshake.send().await.unwrap().upgrade().await.unwrap();
    for message in [b"one", b"two"] {
        let mut echoed = [0; 3];
        socket.write_all(message).await.unwrap();
        socket.read_exact(&mut echoed).await.unwrap();
        assert_eq!(&echoed, message, "a WebSocket");
    }

    // Each message must come back before the next is sent.
    let (mut sender, body) = Channel::<Bytes>::new(1);
    let http2 = to("grpc.example.test").http2_prior_knowledge().build().unwrap();
    let call =
        http2.post("http://grpc.example.test/test.Echo/Stream").header("content-type", "application/grpc");
    let mut stream = call.body(reqwest::Body::wrap(body)).send().await.unwrap();
    for message in [b"\0\0\0\0\x01a", b"\0\0\0\0\x01b"] {
        sender.send_data(Bytes::from_static(message)).await.unwrap();
        assert_eq!(stream.chunk().await.unwrap().unwrap(), &message[..], "streaming gRPC");
    }

    let upload = vec![b'x'; 8_000_000];
    let reply = http1.post("http://site.example.test/echo").body(upload.clone()).send().await.unwrap();
    assert_eq!(reply.status(), 200);
    assert!(reply.bytes().await.unwrap() == upload, "an upload of 8 MB");
}
