//! The parts of the `toolgate` command that `examples/up.rs` shares with it.

pub mod flags;
pub mod output;
pub mod up;
