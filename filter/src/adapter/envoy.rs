//! Calls to Envoy. A few go past the SDK, which copies every header, panics on statuses that Envoy
//! does return, and cannot set a response code detail.

#![allow(unsafe_code, reason = "the Proxy-Wasm ABI is a C interface")]

use std::cell::{Cell, RefCell};
use std::time::{Duration, UNIX_EPOCH};

use foldhash::HashMap;
use proxy_wasm::hostcalls;
use proxy_wasm::types::{BufferType, LogLevel, MapType, MetricType};
use toolgate_policy::{Millis, Reason, ServerId};

use super::stat_name;
use crate::headers::{Edit, Headers};
use crate::host::{Attribute, Direction, FilterState, HeaderMap, Host, SharedData};
use crate::limit::service;
use crate::refusal::Response;
use crate::settings::RateLimitService;

/// Envoy never frees a stat. Past this many, counts go under the server name `other`.
const MAX_COUNTERS: usize = 50_000;
/// A worker logs a failure of the rate-limit service at most this often.
const BETWEEN_WARNINGS: u64 = 10_000;
const AUDIT_KEY: &str = "toolgate.audit";

#[link(wasm_import_module = "env")]
unsafe extern "C" {
    fn proxy_get_header_map_pairs(map: MapType, data: *mut *mut u8, size: *mut usize) -> u32;
    fn proxy_get_buffer_bytes(
        buffer: BufferType,
        start: usize,
        most: usize,
        data: *mut *mut u8,
        size: *mut usize,
    ) -> u32;
    fn proxy_get_property(path: *const u8, path_size: usize, data: *mut *mut u8, size: *mut usize) -> u32;
    fn proxy_set_property(path: *const u8, path_size: usize, value: *const u8, size: usize) -> u32;
    fn proxy_remove_header_map_value(map: MapType, key: *const u8, size: usize) -> u32;
    fn proxy_send_local_response(
        status: u32,
        detail: *const u8,
        detail_size: usize,
        body: *const u8,
        body_size: usize,
        headers: *const u8,
        headers_size: usize,
        grpc_status: i32,
    ) -> u32;
}

/// A counter's server, whether the decision was to allow, and the reason.
type Labels = (Option<ServerId>, bool, Reason);

thread_local! {
    static COUNTERS: RefCell<HashMap<Labels, u32>> = RefCell::default();
    /// What each counter has gained since the last tick. Telling Envoy at once would cost each request a call.
    static UNREPORTED: RefCell<HashMap<u32, i64>> = RefCell::default();
    static RATE_LIMIT_FAILURES: Option<u32> = hostcalls::define_metric(MetricType::Counter, "toolgate.rate_limit_service_failures").ok();
    static LAST_WARNING: Cell<Millis> = const { Cell::new(0) };
    static GAUGES: [Option<u32>; 2] = ["toolgate.policy_age_seconds", "toolgate.vm_memory_bytes"].map(|name| hostcalls::define_metric(MetricType::Gauge, name).ok());
}

/// Takes ownership of what a host call returns through its two out-parameters.
fn received(call: impl FnOnce(*mut *mut u8, *mut usize) -> u32) -> Option<Vec<u8>> {
    let mut data = std::ptr::null_mut();
    let mut size = 0;
    if call(&raw mut data, &raw mut size) != 0 {
        return None;
    }
    if data.is_null() {
        return Some(Vec::new());
    }
    // SAFETY: the host got these `size` bytes from the SDK's `proxy_on_memory_allocate`, and filled them.
    Some(unsafe { Vec::from_raw_parts(data, size, size) })
}

pub fn node_id() -> String {
    let path = "xds\0node\0id";
    // SAFETY: the pointer and length are those of `path`, and the others are those of `received`.
    let id = received(|data, size| unsafe { proxy_get_property(path.as_ptr(), path.len(), data, size) });
    String::from_utf8_lossy(&id.unwrap_or_default()).into_owned()
}

pub fn buffer(buffer: BufferType, size: usize) -> Vec<u8> {
    // SAFETY: the pointers are those of `received`.
    received(|data, len| unsafe { proxy_get_buffer_bytes(buffer, 0, size, data, len) }).unwrap_or_default()
}

/// A map is a count, a pair of lengths for each entry, and then the names and values, each ending in NUL.
pub fn with_headers<T>(map: MapType, work: impl FnOnce(Headers<'_>) -> T) -> T {
    // SAFETY: the pointers are those of `received`.
    let bytes =
        received(|data, size| unsafe { proxy_get_header_map_pairs(map, data, size) }).unwrap_or_default();
    let mut words = bytes.as_chunks::<4>().0.iter().map(|word| u32::from_le_bytes(*word) as usize);
    let count = words.next().unwrap_or(0).min(bytes.len() / 8);
    let mut rest = bytes.get(4 + 8 * count..).unwrap_or_default();
    let mut next = || {
        let (text, after) = rest.split_at_checked(words.next()?)?;
        rest = after.get(1..)?;
        Some(text)
    };
    let mut pairs = Vec::with_capacity(count);
    pairs.extend((0..count).map_while(|_| next().zip(next())));
    work(Headers(&pairs))
}

fn set_property(key: &str, value: &str) {
    // SAFETY: each pointer goes with the length of its own slice.
    unsafe { proxy_set_property(key.as_ptr(), key.len(), value.as_ptr(), value.len()) };
}

pub fn log(level: LogLevel, message: &str) {
    _ = hostcalls::log(level, &format!("toolgate: {message}"));
}

pub fn report_counts() {
    for (counter, count) in UNREPORTED.take() {
        _ = hostcalls::increment_metric(counter, count);
    }
}

/// Every VM writes the same gauges, so they show one worker's values.
pub fn record_state(age: Option<Millis>) {
    let memory = core::arch::wasm32::memory_size::<0>() as u64 * 65_536;
    let values = [age.map(|age| age.unsigned_abs() / 1000), Some(memory)];
    for (gauge, value) in GAUGES.with(|gauges| *gauges).into_iter().zip(values) {
        if let (Some(gauge), Some(value)) = (gauge, value) {
            _ = hostcalls::record_metric(gauge, value);
        }
    }
}

fn map_type(map: HeaderMap) -> MapType {
    match map {
        HeaderMap::Request => MapType::HttpRequestHeaders,
        HeaderMap::RequestTrailers => MapType::HttpRequestTrailers,
        HeaderMap::Reply => MapType::HttpResponseHeaders,
    }
}

fn buffer_type(direction: Direction) -> BufferType {
    match direction {
        Direction::Request => BufferType::HttpRequestBody,
        Direction::Reply => BufferType::HttpResponseBody,
    }
}

pub struct Envoy;

impl SharedData for Envoy {
    fn shared(&self, key: &str) -> (Vec<u8>, Option<u32>) {
        let (value, version) = hostcalls::get_shared_data(key).unwrap_or_default();
        (value.unwrap_or_default(), version)
    }

    /// Envoy takes no version to mean "whatever it is". A version that no value has makes it write only a new one.
    fn replace_shared(&self, key: &str, value: &[u8], version: Option<u32>) -> bool {
        hostcalls::set_shared_data(key, Some(value), version.or(Some(u32::MAX))).is_ok()
    }
}

impl Host for Envoy {
    fn now(&self) -> Millis {
        let elapsed =
            hostcalls::get_current_time().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        // With no clock, everything has expired.
        elapsed.map_or(Millis::MAX, |elapsed| {
            elapsed.as_secs() as Millis * 1000 + Millis::from(elapsed.subsec_millis())
        })
    }

    fn attribute(&self, attribute: Attribute) -> Option<Vec<u8>> {
        let path = attribute.path();
        // SAFETY: the pointer and length are those of `path`, and the others are those of `received`.
        received(|data, size| unsafe { proxy_get_property(path.as_ptr(), path.len(), data, size) })
    }

    fn audit(&self, events: &str) {
        set_property(AUDIT_KEY, events);
    }

    fn set_state(&self, state: FilterState, value: &str) {
        set_property(state.key(), value);
    }

    fn with_headers<T>(&self, map: HeaderMap, work: impl FnOnce(Headers<'_>) -> T) -> T {
        with_headers(map_type(map), work)
    }

    fn edit_headers(&self, map: HeaderMap, edits: Vec<Edit>) {
        let map = map_type(map);
        for edit in edits {
            match edit {
                // SAFETY: the pointer and length are those of `name`.
                Edit::Remove(name) => {
                    _ = unsafe { proxy_remove_header_map_value(map, name.as_ptr(), name.len()) }
                }
                Edit::Set(name, value) => _ = hostcalls::set_map_value(map, &name, Some(&value)),
            }
        }
    }

    fn body(&self, direction: Direction, size: usize) -> Vec<u8> {
        buffer(buffer_type(direction), size)
    }

    fn replace_body(&self, direction: Direction, size: usize, new: &[u8]) -> bool {
        hostcalls::set_buffer(buffer_type(direction), 0, size, new).is_ok()
    }

    fn respond(&self, Response { status, headers, body, detail }: &Response) {
        let texts = || headers.iter().flat_map(|(name, value)| [name, value.as_str()]);
        let lengths = [headers.len()].into_iter().chain(texts().map(str::len));
        let mut map: Vec<u8> = lengths.flat_map(|length| (length as u32).to_le_bytes()).collect();
        map.extend(texts().flat_map(|text| text.bytes().chain([0])));
        // SAFETY: each pointer goes with the length of its own slice.
        unsafe {
            proxy_send_local_response(
                (*status).into(),
                detail.as_ptr(),
                detail.len(),
                body.as_ptr(),
                body.len(),
                map.as_ptr(),
                map.len(),
                -1,
            );
        }
    }

    fn resume_request(&self) {
        _ = hostcalls::resume_http_request();
    }

    fn reset_reply(&self) {
        _ = hostcalls::reset_http_response();
    }

    fn on_stream(&self, id: u32, work: impl FnOnce()) {
        if hostcalls::set_effective_context(id).is_ok() {
            work();
        }
    }

    /// It is sent as a plain HTTP call, because the SDK's gRPC call cannot set an authority, and the name of an
    /// Istio cluster is not a valid one.
    fn ask_rate_limit_service(&self, settings: &RateLimitService, request: &[u8]) -> bool {
        let headers = vec![
            (":method", "POST"),
            (":path", service::PATH),
            (":authority", "ratelimit"),
            ("content-type", "application/grpc"),
            ("te", "trailers"),
        ];
        let timeout = Duration::from_millis(settings.timeout_millis.into());
        hostcalls::dispatch_http_call(&settings.cluster, headers, Some(request), Vec::new(), timeout).is_ok()
    }

    fn count_rate_limit_failure(&self) {
        if let Some(counter) = RATE_LIMIT_FAILURES.with(|counter| *counter) {
            _ = hostcalls::increment_metric(counter, 1);
        }
        let now = self.now();
        if now.abs_diff(LAST_WARNING.get()) >= BETWEEN_WARNINGS {
            LAST_WARNING.set(now);
            log(
                LogLevel::Warn,
                "the rate-limit service gave no verdict: it is down or slow, or does not know the domain",
            );
        }
    }

    fn count(&self, server: Option<&ServerId>, allowed: bool, reason: Reason) {
        let counter = COUNTERS.with_borrow_mut(|counters| {
            let key = (server.cloned(), allowed, reason);
            if let Some(counter) = counters.get(&key) {
                return Some(*counter);
            }
            let has_room = counters.len() < MAX_COUNTERS;
            let server = match server {
                _ if !has_room => "other".to_owned(),
                Some(server) => stat_name::of(server.as_str(), self),
                None => "none".to_owned(),
            };
            let decision = if allowed { "allow" } else { "deny" };
            let name = format!("toolgate.decisions.server.{server}.decision.{decision}.reason.{reason}");
            let counter = hostcalls::define_metric(MetricType::Counter, &name).ok()?;
            if has_room {
                counters.insert(key, counter);
            }
            Some(counter)
        });
        if let Some(counter) = counter {
            UNREPORTED.with_borrow_mut(|counts| *counts.entry(counter).or_default() += 1);
        }
    }
}
