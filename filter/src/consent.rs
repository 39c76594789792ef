//! Answers a call that lacks only consent: with a link to the portal, and as MCP's URL elicitation where the
//! protocol version and the client allow.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use toolgate_mcp::rpc::Body;
use toolgate_policy::{Caller, Decision, Reason};

use crate::headers::Headers;
use crate::refusal::{Refusal, Remedy, Response};

const URL_ELICITATION_REQUIRED: i32 = -32042;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'/');
/// The methods that may be answered with `input_required`.
const MAY_ASK_FOR_INPUT: [&str; 3] = ["tools/call", "prompts/get", "resources/read"];

/// The link names the server, the agent and the trust, and nothing about the person.
pub fn refusal(portal: Option<&str>, server: &str, caller: &Caller, decision: &Decision<'_>) -> Refusal {
    let Some(portal) = portal else {
        let sentence =
            "This needs the user's consent. The proxy has no portalURL, so ask its admin where to give it.";
        return Refusal::new(Reason::ConsentRequired, sentence);
    };
    let server = utf8_percent_encode(server, ESCAPED);
    let agent = utf8_percent_encode(caller.agent.as_deref().unwrap_or_default(), ESCAPED);
    let portal = portal.trim_end_matches('/');
    let trust = decision.required_trust.unwrap_or_default();
    let link = format!("{portal}/consent?server={server}&agent={agent}&trust={trust}");
    let sentence =
        format!("This needs the user's consent. Try again only after the user has approved it at {link}");
    Refusal { remedy: Some(Remedy::Open(link)), ..Refusal::new(Reason::ConsentRequired, sentence) }
}

/// How a request's protocol version asks for a URL to be opened.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Elicitation {
    #[default]
    None,
    AsError,
    AsResult,
}

impl Elicitation {
    pub fn of(headers: Headers<'_>) -> Self {
        // Over HTTP+SSE, a client would take status 200 for receipt and wait for an answer on its stream.
        let query = headers.first(":path").split_once('?').unwrap_or_default().1.to_ascii_lowercase();
        match headers.first("mcp-protocol-version") {
            _ if query.contains("sessionid=") || query.contains("session_id=") => Self::None,
            "2025-11-25" => Self::AsError,
            version if version.starts_with('2') && version >= "2026-07-28" => Self::AsResult,
            _ => Self::None,
        }
    }

    /// Rewrites the ordinary `response` to `refusal`, if this request can be asked to open the link.
    pub fn rewrite(
        self,
        response: Response,
        refusal: Option<&Refusal>,
        body: &Body<'_>,
        bytes: &[u8],
    ) -> Response {
        let Some(refusal) = refusal else { return response };
        let (Some(Remedy::Open(url)), [message], false) = (&refusal.remedy, &*body.messages, body.batch)
        else {
            return response;
        };
        let Some(id) = message.id.filter(|id| *id != "null") else { return response };
        let invitation = format!("Approve this agent's access at {url}");
        let (member, value) = match self {
            Self::AsError => {
                // The ID matters only in a notification that consent was given, which the filter never sends.
                let elicitation = json!({"mode": "url", "elicitationId": "toolgate-consent", "url": url, "message": invitation});
                let data = json!({"reason": refusal.reason, "url": url, "elicitations": [elicitation]});
                let message = format!("{}: {}", refusal.reason, refusal.sentence);
                ("error", json!({"code": URL_ELICITATION_REQUIRED, "message": message, "data": data}))
            }
            Self::AsResult
                if MAY_ASK_FOR_INPUT.contains(&message.method.as_deref().unwrap_or_default())
                    && may_be_asked(bytes) =>
            {
                let request = json!({"method": "elicitation/create", "params": {"mode": "url", "url": url, "message": invitation}});
                (
                    "result",
                    json!({"resultType": "input_required", "inputRequests": {"toolgate-consent": request}}),
                )
            }
            Self::AsResult | Self::None => return response,
        };
        Response {
            status: 200,
            body: format!(r#"{{"jsonrpc":"2.0","id":{id},"{member}":{value}}}"#),
            ..response
        }
    }
}

/// Whether the client can open URLs, and has not been asked already. One that tries again before the person has
/// approved must get an error, or it would be asked again and again.
fn may_be_asked(request: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Request<'a> {
        #[serde(borrow)]
        params: Params<'a>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Params<'a> {
        #[serde(rename = "_meta", borrow)]
        meta: &'a serde_json::value::RawValue,
        input_responses: Option<IgnoredAny>,
        request_state: Option<IgnoredAny>,
    }
    const MAX_META: usize = 64 << 10;

    let Ok(Request { params }) = serde_json::from_slice(request) else { return false };
    let meta = Some(params.meta.get())
        .filter(|meta| meta.len() <= MAX_META)
        .and_then(|meta| serde_json::from_str::<Value>(meta).ok());
    params.input_responses.is_none()
        && params.request_state.is_none()
        && meta.is_some_and(|meta| {
            meta.pointer("/io.modelcontextprotocol~1clientCapabilities/elicitation/url")
                .is_some_and(Value::is_object)
        })
}
