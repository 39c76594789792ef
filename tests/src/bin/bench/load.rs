//! Sends requests to an Envoy. Any status but the one expected fails the run.

use std::time::{Duration, Instant};

use toolgate_tests::envoy::Envoy;
use toolgate_tests::wire::Connection;

use crate::samples::Samples;

pub struct Saturated {
    /// Of all Envoy's threads, for each request.
    pub cpu_micros: f64,
    pub per_second: f64,
}

/// Each connection sends its next request as soon as it has a reply.
pub fn saturate(
    envoy: &Envoy,
    requests: &[Vec<u8>],
    status: u16,
    connections: usize,
    time: Duration,
) -> Saturated {
    let open: Vec<_> = (0..connections).map(|_| Connection::open(envoy.address).unwrap()).collect();
    let (cpu, started) = (envoy.process.cpu_time(), Instant::now());
    let send = |(position, mut connection): (usize, Connection)| {
        let turns = requests
            .iter()
            .cycle()
            .skip(position * requests.len() / connections)
            .take_while(|_| started.elapsed() < time);
        turns
            .map(|request| assert_eq!(connection.ask(request).unwrap(), status, "{}", connection.head))
            .count()
    };
    let count: usize = std::thread::scope(|scope| {
        let threads: Vec<_> =
            open.into_iter().enumerate().map(|connection| scope.spawn(|| send(connection))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    Saturated {
        cpu_micros: (envoy.process.cpu_time() - cpu).as_secs_f64() * 1e6 / count as f64,
        per_second: count as f64 / started.elapsed().as_secs_f64(),
    }
}

/// Latencies in microseconds. A request that the one before made late is timed from when it was due.
pub fn at_rate(envoy: &Envoy, requests: &[Vec<u8>], per_second: u32, time: Duration) -> Samples {
    let (mut connection, started) = (Connection::open(envoy.address).unwrap(), Instant::now());
    let schedule = (0..)
        .map(|turn| started + Duration::from_secs(turn) / per_second)
        .take_while(|due| *due < started + time);
    let latencies = schedule.zip(requests.iter().cycle()).map(|(due, request)| {
        let start = due.checked_duration_since(Instant::now()).map_or(due, |wait| {
            std::thread::sleep(wait);
            Instant::now()
        });
        assert_eq!(connection.ask(request).unwrap(), 200);
        start.elapsed().as_secs_f64() * 1e6
    });
    Samples(latencies.collect())
}
