//! Why a message was allowed or refused. Names and statuses are a stable interface.

macro_rules! reasons {
    ($($variant:ident = $name:literal, $status:literal, $advice:literal;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub enum Reason {
            $(#[serde(rename = $name)] $variant),+
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }

            /// The HTTP status of a refusal for this reason.
            pub fn status(self) -> u16 {
                match self {
                    $(Self::$variant => $status),+
                }
            }

            /// A sentence the caller can act on. It says nothing of other people's grants.
            pub fn advice(self) -> &'static str {
                match self {
                    $(Self::$variant => $advice),+
                }
            }
        }
    };
}

reasons! {
    Allowed = "allowed", 200, "The policy allows this.";
    PolicyUnavailable = "policy_unavailable", 503, "The proxy has no current policy. Try again shortly.";
    UnknownServer = "unknown_server", 404, "No MCPServer is declared for this destination. Check the URL, or ask the server's owner to run `toolgate check`.";
    RpcInspectionFailed = "rpc_inspection_failed", 400, "Send one well-formed JSON-RPC message.";
    MethodNotAllowed = "method_not_allowed", 403, "This server does not take that method. Its owner can list a JSON-RPC method in policy.allowedMethods.";
    MissingIdentity = "missing_identity", 401, "Send a human, agent or team ID, once each.";
    UntrustedSource = "untrusted_source", 401, "Identity headers count only from a trusted peer. Connect through one.";
    MissingBearerToken = "missing_bearer_token", 401, "Sign in and send the access token as a bearer token.";
    InvalidToken = "invalid_token", 401, "Obtain a new access token for this server.";
    MissingClientCertificate = "missing_client_certificate", 401, "Connect with a client certificate.";
    InvalidSpiffeIdentity = "invalid_spiffe_identity", 401, "Use a certificate whose SPIFFE ID is valid for this server.";
    MissingSession = "missing_session", 401, "This server needs a consented session. Send its ID in the session header.";
    SessionNotFound = "session_not_found", 401, "You have no session with this ID on this server. Start a new one.";
    SessionRevoked = "session_revoked", 401, "This session was revoked. Ask the user for new consent.";
    SessionExpired = "session_expired", 401, "This session has expired. Start a new one.";
    NotVisible = "not_visible", 403, "This is not shared with you. Ask its owner.";
    ToolDenied = "tool_denied", 403, "A rule forbids this tool. Do not retry; use another.";
    PromptDenied = "prompt_denied", 403, "A rule forbids this prompt. Do not retry; use another.";
    ResourceDenied = "resource_denied", 403, "A rule forbids this resource. Do not retry; use another.";
    NoMatchingGrant = "no_matching_grant", 403, "You hold no grant or role on this server. Ask its team for access.";
    ToolNotGranted = "tool_not_granted", 403, "Your access does not include this tool. List the tools to see which you may call.";
    PromptNotGranted = "prompt_not_granted", 403, "Your access does not include this prompt. List the prompts to see which you may get.";
    ResourceNotGranted = "resource_not_granted", 403, "Your access does not include this resource. List the resources to see which you may read.";
    ToolSideEffectUnknown = "tool_side_effect_unknown", 403, "The server does not declare this tool's side effect. Check the name, or ask the server's team to declare it.";
    SideEffectNotAllowed = "side_effect_not_allowed", 403, "Your access does not allow this side effect. Ask the server's team to widen it.";
    ConditionFailed = "condition_failed", 403, "A condition on your access does not hold. Check the arguments, the time and where you call from.";
    TrustTooLow = "trust_too_low", 403, "This tool needs more trust than your access and session give. Ask for higher consent or a higher grant.";
    InsufficientScope = "insufficient_scope", 403, "The token lacks a scope. Authorize again with the scopes named.";
    McpSessionNotFound = "mcp_session_not_found", 404, "You have no MCP session with this ID. Start a new one.";
    OriginNotAllowed = "origin_not_allowed", 403, "Web pages of this origin may not call this server. Its owner can list the origin in allowedOrigins.";
    ConsentRequired = "consent_required", 403, "This needs the user's consent. Ask the user to approve it in the portal, and then try again.";
    RateLimited = "rate_limited", 429, "A limit on calls has been reached. Wait, and then try again.";
    RateLimitUnavailable = "rate_limit_unavailable", 503, "The proxy cannot count this call, because its rate-limit service does not answer. Try again shortly.";
    ToolChanged = "tool_changed", 403, "The tool's definition is not the one that was pinned, so lists leave it out.";
    TaskNotFound = "task_not_found", 403, "You have no task with this ID. Send the ID exactly as the reply to your call gave it.";
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.as_str())
    }
}
