//! A balancer of connections, as a Kubernetes Service is: a connection stays with the backend that it began with.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;

pub struct Balancer {
    pub address: SocketAddr,
    backends: Arc<Mutex<Vec<SocketAddr>>>,
    cut: Arc<Notify>,
    _task: JoinSet<()>,
}

impl Balancer {
    pub async fn start(backends: &[SocketAddr]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, backends, mut task) =
            (listener.local_addr().unwrap(), Arc::new(Mutex::new(backends.to_vec())), JoinSet::new());
        let current = backends.clone();
        let cut = Arc::new(Notify::new());
        let on_cut = cut.clone();
        task.spawn(async move {
            let (mut connections, mut random) = (JoinSet::new(), fastrand::Rng::with_seed(2026));
            while let Ok((mut client, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                let backend = *random.choice(current.lock().unwrap().iter()).unwrap();
                let is_cut = on_cut.clone().notified_owned();
                connections.spawn(async move {
                    let mut server = TcpStream::connect(backend).await?;
                    client.set_nodelay(true).and(server.set_nodelay(true))?;
                    tokio::select! {
                        copied = tokio::io::copy_bidirectional(&mut client, &mut server) => copied.map(drop),
                        () = is_cut => Ok(()),
                    }
                });
            }
        });
        Self { address, backends, cut, _task: task }
    }

    /// Ends the open connections, as the end of a pod does.
    pub fn cut(&self) {
        self.cut.notify_waiters();
    }

    /// Changes where new connections go.
    pub fn set(&self, backends: &[SocketAddr]) {
        *self.backends.lock().unwrap() = backends.to_vec();
    }
}
