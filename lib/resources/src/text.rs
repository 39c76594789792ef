//! Decodes the files that people give us, such as manifests and logs.

use std::io::Read;

use encoding_rs_io::DecodeReaderBytesBuilder;

/// Gives UTF-8 with no byte-order mark. UTF-16 is known by its mark, and a unit of it that is not valid becomes
/// U+FFFD. Any other bytes are passed on unchecked.
pub fn decoded(bytes: impl Read) -> impl Read {
    DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes)
}
