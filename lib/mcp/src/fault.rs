//! Why a request's body cannot be judged.

use std::borrow::Cow;

use toolgate_policy::json;

pub const PARSE_ERROR: i32 = -32700;
pub const INVALID_REQUEST: i32 = -32600;
pub const INVALID_PARAMS: i32 = -32602;
pub const INTERNAL_ERROR: i32 = -32603;
pub const HEADER_MISMATCH: i32 = -32020;

#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    /// The JSON-RPC error code.
    pub code: i32,
    /// Set if the body is well formed but exceeds a limit.
    pub is_too_large: bool,
    pub sentence: Cow<'static, str>,
}

impl Fault {
    pub fn new(code: i32, sentence: impl Into<Cow<'static, str>>) -> Self {
        Self { code, is_too_large: false, sentence: sentence.into() }
    }

    pub(crate) fn too_large(sentence: String) -> Self {
        Self { is_too_large: true, ..Self::new(INVALID_REQUEST, sentence) }
    }
}

impl From<json::Error> for Fault {
    fn from(error: json::Error) -> Self {
        let is_syntax = matches!(error, json::Error::Syntax(_) | json::Error::Trailing(_));
        let code = if is_syntax { PARSE_ERROR } else { INVALID_REQUEST };
        Self::new(code, format!("The body cannot be read: {error}."))
    }
}
