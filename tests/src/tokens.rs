//! Signing keys and made-up tokens.
