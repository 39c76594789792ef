//! The cluster's network: a namespace for each pod, DNS, Services' addresses, and NetworkPolicies.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::Value;
use tokio::task::JoinSet;

use super::network_policies::Policies;

/// The address of the API server, the registry, DNS and the test itself.
pub const NODE: Ipv4Addr = Ipv4Addr::new(10, 244, 0, 1);
pub const SERVICES: &str = "10.96.0.0/16";
pub const REGISTRY_HOST: &str = "registry.local";

/// The addresses of Services, by `NAME.NAMESPACE.svc.cluster.local`.
pub type Names = Arc<Mutex<BTreeMap<String, Ipv4Addr>>>;

fn run(script: &str, input: &str) {
    let mut child = Command::new("sh").args(["-ec", script]).stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    assert!(child.wait().unwrap().success(), "failed: {script}\n{input}");
}

/// Sets up the namespace that the test runs in. It has no route to anywhere else.
pub fn start() -> Names {
    let interfaces = std::fs::read_to_string("/proc/net/route").unwrap();
    assert!(
        std::env::var_os("TOOLGATE_OWN_NAMESPACES").is_some() && interfaces.lines().count() <= 1,
        "this test needs namespaces of its own: run it with `make test-platforms`"
    );
    run(
        &format!(
            "mount -t tmpfs tmpfs /run; mkdir /run/netns
             echo 'nameserver {NODE}' >/run/resolv.conf; mount --bind /run/resolv.conf /etc/resolv.conf
             ip link set lo up; ip link add name node type bridge; ip addr add {NODE}/32 dev node; ip link set node up
             ip route add {SERVICES} dev node src {NODE}; echo 1 >/proc/sys/net/ipv4/ip_forward"
        ),
        "",
    );
    let names = Names::new(Mutex::new([(REGISTRY_HOST.to_owned(), NODE)].into()));
    let (socket, known) = (UdpSocket::bind((NODE, 53)).unwrap(), names.clone());
    std::thread::spawn(move || {
        let mut query = [0; 1500];
        while let Ok((size, peer)) = socket.recv_from(&mut query) {
            _ = socket.send_to(&answer(&query[..size], &known.lock().unwrap()), peer);
        }
    });
    names
}

/// The answer to a DNS query. Only A records exist.
fn answer(query: &[u8], names: &BTreeMap<String, Ipv4Addr>) -> Vec<u8> {
    let (mut at, mut labels) = (12, Vec::new());
    while query[at] != 0 {
        labels.push(String::from_utf8_lossy(&query[at + 1..][..query[at].into()]).to_lowercase());
        at += usize::from(query[at]) + 1;
    }
    let known = names.get(&labels.join("."));
    let address = known.filter(|_| query[at + 1..at + 3] == [0, 1]);
    let code = if known.is_some() { 0x80 } else { 0x83 };
    let mut reply =
        [&query[..2], &[0x85, code, 0, 1, 0, address.is_some().into(), 0, 0, 0, 0], &query[12..at + 5]]
            .concat();
    if let Some(address) = address {
        reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 5, 0, 4].into_iter().chain(address.octets()));
    }
    reply
}

/// A pod's network namespace, joined to the node's.
pub struct PodNetwork {
    pub ip: Ipv4Addr,
    name: String,
    forwarders: JoinSet<()>,
}

impl PodNetwork {
    pub fn new(number: u32) -> Self {
        let (ip, name) = (Ipv4Addr::from_bits(NODE.to_bits() + number), format!("pod{number}"));
        run(
            &format!(
                "ip netns add {name}; ip link add name {name} type veth peer name eth0 netns {name}
                 ip addr add {NODE} peer {ip} dev {name}; ip link set {name} up
                 ip -n {name} -batch -; nsenter --net=/run/netns/{name} sh -c 'echo 0 >/proc/sys/net/ipv4/ip_unprivileged_port_start'"
            ),
            &format!("link set lo up\naddr add {ip} peer {NODE} dev eth0\nlink set eth0 up\nroute add default via {NODE}\n"),
        );
        Self { ip, name, forwarders: JoinSet::new() }
    }

    pub fn path(&self) -> String {
        format!("/run/netns/{}", self.name)
    }

    /// Listens on a port of the pod, and passes each connection to a server that the test runs on loopback.
    pub fn forward(&mut self, port: u16, server: SocketAddr) {
        let namespace = std::fs::File::open(self.path()).unwrap();
        let bind = std::thread::spawn(move || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            TcpListener::bind(("0.0.0.0", port)).unwrap()
        });
        let listener = bind.join().unwrap();
        listener.set_nonblocking(true).unwrap();
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        self.forwarders.spawn(async move {
            while let Ok((mut caller, _)) = listener.accept().await {
                tokio::spawn(async move {
                    let mut server = tokio::net::TcpStream::connect(server).await?;
                    server.set_nodelay(true).and(caller.set_nodelay(true))?;
                    tokio::io::copy_bidirectional(&mut caller, &mut server).await
                });
            }
        });
    }
}

/// What kube-proxy and a network plugin would put into iptables.
#[derive(Default, PartialEq)]
pub struct Rules {
    nat: String,
    filter: String,
}

impl Rules {
    pub fn service(&mut self, address: &str, port: &Value, endpoints: &[String]) {
        for (at, endpoint) in endpoints.iter().enumerate() {
            let share = 1.0 / (endpoints.len() - at) as f64;
            self.nat += &format!(
                "-A SERVICES -p tcp -d {address} --dport {port} -m statistic --mode random --probability {share} -j DNAT --to {endpoint}\n"
            );
        }
    }

    pub fn isolate(&mut self, policies: &Policies<'_>) {
        self.filter += &policies.rules();
    }

    pub fn install(&self) {
        let no_endpoint = format!("-p tcp -d {SERVICES} -j REJECT --reject-with tcp-reset");
        let rules = format!(
            "*nat\n:SERVICES - [0:0]\n-A PREROUTING -j SERVICES\n-A OUTPUT -j SERVICES\n{}COMMIT\n\
             *filter\n-A FORWARD -m conntrack --ctstate ESTABLISHED -j ACCEPT\n-A FORWARD {no_endpoint}\n-A OUTPUT {no_endpoint}\n{}COMMIT\n",
            self.nat, self.filter
        );
        run("iptables-restore", &rules);
    }
}
