//! The `toolgate` command, run as its users run it.

mod adoption;
mod check;
mod discover;
mod discover_failures;
mod doctor;
mod events;
mod explain;
mod exports;
mod flags;
mod folders;
mod grant;
mod memory;
mod replay;
mod report;
mod run;
mod session;
mod suggest;
mod team;
mod terminal;
mod test;
mod up;
mod up_credentials;
mod up_routes;
mod up_sse;
mod upstreams;
mod who_can;
