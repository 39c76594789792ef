//! A simulated worker's connection to policy-sync. It is bare HTTP/1.1, so that thousands cost little.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use toolgate_policy::sync::PATH;

pub struct Link {
    address: SocketAddr,
    stream: Option<TcpStream>,
}

impl Link {
    pub fn to(address: SocketAddr) -> Self {
        Self { address, stream: None }
    }

    /// The answer's status and body. `None` if the call failed.
    pub async fn ask(&mut self, poll: &[u8], timeout: Duration) -> Option<(u16, Vec<u8>)> {
        tokio::time::timeout(timeout, self.exchange(poll)).await.ok()?.ok()
    }

    async fn exchange(&mut self, poll: &[u8]) -> io::Result<(u16, Vec<u8>)> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => TcpStream::connect(self.address)
                .await
                .and_then(|stream| stream.set_nodelay(true).map(|()| stream))?,
        };
        let head =
            format!("POST {PATH} HTTP/1.1\r\nhost: policy-sync\r\ncontent-length: {}\r\n\r\n", poll.len());
        stream.write_all(&[head.as_bytes(), poll].concat()).await?;

        let mut start = Vec::with_capacity(4096);
        let end_of_head = loop {
            if stream.read_buf(&mut start).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if let Some(at) = memchr::memmem::find(&start, b"\r\n\r\n") {
                break at + 4;
            }
        };
        let head = std::str::from_utf8(&start[..end_of_head]).unwrap();
        let length =
            head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap();
        let mut body = Vec::with_capacity(length);
        body.extend(&start[end_of_head..]);
        while body.len() < length {
            if stream.read_buf(&mut body).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        self.stream = (!head.contains("connection: close")).then_some(stream);
        Ok((head[9..12].parse().unwrap(), body))
    }
}
