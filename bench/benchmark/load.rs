//! Sends requests to an Envoy. Any status but 200 fails the run.

use std::time::{Duration, Instant};

use toolgate_tests::envoy::Envoy;
use toolgate_tests::wire::Connection;

use crate::samples::Samples;

/// Open connections to one Envoy, with totals over the turns that they have had.
pub struct Load<'a> {
    envoy: &'a Envoy,
    requests: &'a [Vec<u8>],
    /// Each with its place in `requests`.
    connections: Vec<(Connection, usize)>,
    count: usize,
    cpu: Duration,
    time: Duration,
}

impl<'a> Load<'a> {
    /// Returns warmed up.
    pub fn new(envoy: &'a Envoy, requests: &'a [Vec<u8>], connections: usize) -> Self {
        let open =
            |position| (Connection::open(envoy.address).unwrap(), position * requests.len() / connections);
        let mut load = Self {
            envoy,
            requests,
            connections: (0..connections).map(open).collect(),
            count: 0,
            cpu: Duration::ZERO,
            time: Duration::ZERO,
        };
        load.saturate(Duration::from_millis(300));
        Self { count: 0, cpu: Duration::ZERO, time: Duration::ZERO, ..load }
    }

    /// Each connection sends its next request as soon as it has a reply.
    pub fn saturate(&mut self, time: Duration) -> &Self {
        let (cpu, started, requests) = (self.envoy.process.cpu_time(), Instant::now(), self.requests);
        let send = |(connection, place): &mut (Connection, usize)| {
            let first = *place;
            while started.elapsed() < time {
                assert_eq!(
                    connection.ask(&requests[*place % requests.len()]).unwrap(),
                    200,
                    "{}",
                    connection.head
                );
                *place += 1;
            }
            *place - first
        };
        self.count += std::thread::scope(|scope| {
            let threads: Vec<_> =
                self.connections.iter_mut().map(|connection| scope.spawn(|| send(connection))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum::<usize>()
        });
        self.time += started.elapsed();
        self.cpu += self.envoy.process.cpu_time() - cpu;
        self
    }

    /// Of all Envoy's threads, for each request.
    pub fn cpu_micros(&self) -> f64 {
        self.cpu.as_secs_f64() * 1e6 / self.count as f64
    }

    pub fn per_second(&self) -> f64 {
        self.count as f64 / self.time.as_secs_f64()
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
