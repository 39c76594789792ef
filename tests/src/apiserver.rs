//! A real API server for custom resources.
