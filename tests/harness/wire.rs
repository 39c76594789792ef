//! Bare HTTP/1.1 on blocking sockets, client and server, for runs of millions of requests.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::PATIENCE;

pub struct Connection {
    stream: BufReader<TcpStream>,
    /// Of the last message read.
    pub head: String,
    pub body: Vec<u8>,
}

impl Connection {
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        Self::on(TcpStream::connect(address)?)
    }

    fn on(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::with_capacity(1 << 16, stream), head: String::new(), body: Vec::new() })
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    /// Sends a request, or the rest of one, and returns the reply's status.
    pub fn ask(&mut self, request: &[u8]) -> io::Result<u16> {
        self.write(request)?;
        self.read()?;
        self.head[9..12].parse().map_err(io::Error::other)
    }

    /// Envoy writes names in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    fn read(&mut self) -> io::Result<()> {
        self.head.clear();
        self.body.clear();
        while !self.head.ends_with("\r\n\r\n") {
            if self.stream.read_line(&mut self.head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        if self.header("transfer-encoding").is_none() {
            return self.read_body(self.header("content-length").map_or(0, |length| length.parse().unwrap()));
        }
        loop {
            let mut line = String::new();
            self.stream.read_line(&mut line)?;
            let size = usize::from_str_radix(line.trim_end(), 16).map_err(io::Error::other)?;
            self.read_body(size)?;
            self.stream.read_line(&mut line)?;
            if size == 0 {
                return Ok(());
            }
        }
    }

    fn read_body(&mut self, size: usize) -> io::Result<()> {
        let read = self.stream.by_ref().take(size as u64).read_to_end(&mut self.body)?;
        if read == size { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}

/// A JSON POST, whole.
pub fn post(path: &str, headers: &[(&str, &str)], body: &str) -> Vec<u8> {
    let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    let usual = "host: mcp.example.test\r\ncontent-type: application/json\r\naccept: application/json, text/event-stream";
    format!("POST {path} HTTP/1.1\r\n{usual}\r\n{headers}content-length: {}\r\n\r\n{body}", body.len()).into()
}

/// A JSON reply, whole.
pub fn reply(status: u16, body: &str) -> Arc<[u8]> {
    format!(
        "HTTP/1.1 {status} -\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
    .into_bytes()
    .into()
}

/// Answers with a thread for each connection, until it is dropped.
pub struct Server {
    pub address: SocketAddr,
    stopped: Arc<AtomicBool>,
    acceptor: Option<std::thread::JoinHandle<()>>,
}

impl Server {
    pub fn start(
        address: SocketAddr,
        answer: impl Fn(&Connection) -> Arc<[u8]> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let (address, answer, stopped) =
            (listener.local_addr().unwrap(), Arc::new(answer), Arc::new(AtomicBool::new(false)));
        let flag = stopped.clone();
        let acceptor = std::thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !flag.load(Ordering::Relaxed)) {
                let (answer, flag) = (answer.clone(), flag.clone());
                std::thread::spawn(move || {
                    let mut connection = Connection::on(stream?)?;
                    while connection.read().is_ok() && !flag.load(Ordering::Relaxed) {
                        connection.write(&answer(&connection))?;
                    }
                    io::Result::Ok(())
                });
            }
        });
        Self { address, stopped, acceptor: Some(acceptor) }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::Relaxed);
        _ = TcpStream::connect(self.address);
        _ = self.acceptor.take().map(std::thread::JoinHandle::join);
    }
}
