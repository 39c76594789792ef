//! What happens to each MCP message and each reply, through real Envoy. See docs/reference/methods.md.

/// Runs cases one after another on one Envoy, which is slow to start, and names all that fail.
macro_rules! cases {
    ($stack:expr => $($case:ident),+ $(,)?) => {{
        let mut failed = Vec::new();
        $(
            let case = std::panic::AssertUnwindSafe($case($stack));
            if futures::FutureExt::catch_unwind(case).await.is_err() {
                failed.push(stringify!($case));
            }
        )+
        assert!(failed.is_empty(), "these cases failed: {failed:#?}");
    }};
}

mod changes;
mod denies;
mod leaks;
mod lists;
mod methods;
mod notes;
mod overload;
mod peers;
mod reading;
mod sessions;
mod streams;
mod tasks;
mod transport;
