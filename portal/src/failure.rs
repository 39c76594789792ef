//! Why a request to the portal was refused.

use schemars::JsonSchema;
use serde::Serialize;

pub type Fallible<T> = Result<T, Failure>;

/// The reason for a write that has been stored, and has not yet taken effect.
pub const NOT_IN_FORCE: &str = "not_in_force";

#[derive(Debug, Default, Serialize, JsonSchema)]
pub struct Failure {
    #[serde(skip)]
    pub status: u16,
    #[serde(skip)]
    pub may_retry: bool,
    /// Whether a write was taken back, because others that were made with it passed a limit.
    #[serde(skip)]
    pub was_crowded_out: bool,
    /// One word, for programs.
    pub reason: &'static str,
    /// A sentence, for people.
    pub message: String,
    /// With the reason managed_elsewhere, the YAML to commit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change: Option<String>,
    /// With the reason session_revoked, that only the renewal is refused, and you may ask for a new session.
    #[serde(rename = "mayAskAnew", skip_serializing_if = "std::ops::Not::not")]
    #[schemars(default)]
    pub may_ask_anew: bool,
}

impl Failure {
    pub fn new(status: u16, reason: &'static str, message: impl Into<String>) -> Self {
        Self { status, reason, message: message.into(), ..Self::default() }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(400, "invalid_request", message)
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(403, "forbidden", message)
    }

    /// It is the same for what is missing and for what the person may not see.
    pub fn not_found(noun: &str) -> Self {
        Self::new(404, "not_found", format!("There is no such {noun}, or you may not see it."))
    }

    /// The person's change was based on a version that someone else has replaced.
    pub fn outdated() -> Self {
        Self::new(
            409,
            "conflict",
            "Someone else has changed this meanwhile. Look at it again, and then repeat your change.",
        )
    }

    /// Another write got in between a read and a write. Reading again may be all that it takes.
    pub fn conflict() -> Self {
        Self { may_retry: true, ..Self::outdated() }
    }

    pub fn too_many(message: impl Into<String>) -> Self {
        Self::new(429, "too_many", message)
    }

    pub fn crowded_out(self) -> Self {
        Self { was_crowded_out: true, ..self }
    }

    pub fn log_unavailable() -> Self {
        let message = "The portal cannot write its log of changes, so it has not made this change. Tell an admin, who finds the cause in the portal's log.";
        Self::new(503, "log_unavailable", message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(503, "store_unavailable", message)
    }

    pub fn not_in_force() -> Self {
        let message = "The change is stored, but is not in force yet, so calls may go on as before. Try again shortly. If this goes on, tell an admin.";
        Self::new(503, NOT_IN_FORCE, message)
    }

    pub fn managed_elsewhere(change: Option<String>) -> Self {
        let advice =
            if change.is_some() { "Commit this change there." } else { "Ask whoever keeps its manifest." };
        let message = format!("This is managed outside the portal, so nothing was changed. {advice}");
        Self { change, ..Self::new(409, "managed_elsewhere", message) }
    }
}

/// A fault of the portal itself. Its cause is logged, and not shown.
impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        tracing::error!("{}", toolgate_resources::problem::plain(&format!("{error:#}")));
        Self::new(500, "internal_error", "The portal failed. Its log has the cause.")
    }
}
