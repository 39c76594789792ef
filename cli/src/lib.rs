//! The parts of the `toolgate` command that `examples/up.rs` shares with it. They are not a stable interface.

#[doc(hidden)]
pub mod output;
#[doc(hidden)]
pub mod up;
