//! The one error type. It knows whose fault it is, and its status follows from that.

use std::time::Duration;

use http::StatusCode;
use serde_json::{Value, json};

/// The result of anything that can fail a request.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request, a job or a command failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The caller's fault.
    #[error("{0}")]
    Refused(Box<Refusal>),
    /// Synapse refused a call of the sidecar's own. Its status must not reach a client, which
    /// would take a 401 for the end of its own session.
    #[error("Synapse refused the service account: {0}")]
    ServiceRefused(Box<Refusal>),
    /// Another server is away, or answered with something unusable.
    #[error("{0}")]
    Upstream(String),
    #[error("the store is unavailable: {0}")]
    Store(String),
    /// A limit of the sidecar's own is reached for now.
    #[error("{0}")]
    Busy(&'static str),
}

/// A Matrix error and its status.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub body: Value,
}

impl Refusal {
    /// The Matrix error code.
    pub fn errcode(&self) -> &str {
        self.body["errcode"].as_str().unwrap_or("M_UNKNOWN")
    }

    /// The explanation for people.
    pub fn message(&self) -> &str {
        self.body["error"].as_str().unwrap_or_default()
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        // Other servers' words can be in here, so control characters are escaped.
        let text = format!("{}: {}", self.errcode(), self.message());
        let text: String = text
            .chars()
            .take(400)
            .map(|c| if c.is_control() { ' ' } else { c })
            .collect();
        write!(formatter, "{} {text}", self.status.as_u16())
    }
}

impl Error {
    /// A refusal with this status, error code and message.
    pub fn refused(status: StatusCode, errcode: &str, message: impl Into<String>) -> Self {
        let body = json!({ "errcode": errcode, "error": message.into() });
        Self::Refused(Box::new(Refusal { status, body }))
    }

    /// 403 `M_FORBIDDEN`.
    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::refused(StatusCode::FORBIDDEN, "M_FORBIDDEN", message)
    }

    /// 404 `M_NOT_FOUND`.
    pub fn not_found(message: impl Into<String>) -> Self {
        Self::refused(StatusCode::NOT_FOUND, "M_NOT_FOUND", message)
    }

    /// 400 `M_INVALID_PARAM`.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::refused(StatusCode::BAD_REQUEST, "M_INVALID_PARAM", message)
    }

    /// 400 `M_BAD_JSON`, for JSON of the wrong form.
    pub fn bad_json(message: impl Into<String>) -> Self {
        Self::refused(StatusCode::BAD_REQUEST, "M_BAD_JSON", message)
    }

    /// 400 `M_NOT_JSON`.
    pub fn not_json() -> Self {
        Self::refused(
            StatusCode::BAD_REQUEST,
            "M_NOT_JSON",
            "The body is not a JSON object that this server can check.",
        )
    }

    /// The client stopped sending before the end of its request's body.
    pub fn body_cut_short() -> Self {
        Self::refused(
            StatusCode::BAD_REQUEST,
            "M_UNKNOWN",
            "The body was cut short.",
        )
    }

    /// For a room ID or an alias that Synapse may accept, and that no guard could follow.
    pub fn unusable_room() -> Self {
        Self::invalid("This server cannot use that room ID or alias.")
    }

    /// `M_UNRECOGNIZED`, for an unknown route or method.
    pub fn unrecognized(status: StatusCode) -> Self {
        Self::refused(status, "M_UNRECOGNIZED", "Unrecognized request")
    }

    /// 429 `M_LIMIT_EXCEEDED`, with the time to wait.
    pub fn rate_limited(message: &str, wait: Duration) -> Self {
        let body = json!({ "errcode": "M_LIMIT_EXCEEDED", "error": message, "retry_after_ms": wait.as_millis() as u64 });
        Self::Refused(Box::new(Refusal {
            status: StatusCode::TOO_MANY_REQUESTS,
            body,
        }))
    }

    /// What was answered, if this is an answer and not a failure to get one.
    pub fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Refused(refusal) | Self::ServiceRefused(refusal) => Some(refusal),
            _ => None,
        }
    }

    /// Whether this is a refusal with one of these statuses.
    pub fn has_status(&self, statuses: &[u16]) -> bool {
        self.refusal()
            .is_some_and(|refusal| statuses.contains(&refusal.status.as_u16()))
    }

    /// Whether asking again cannot help. A 401 can be mended by a new token, and a 429 by waiting.
    pub fn is_final(&self) -> bool {
        self.refusal().is_some() && !self.has_status(&[401, 408, 429])
    }

    /// How long to wait, if this is a rate limit.
    pub fn retry_after(&self) -> Option<Duration> {
        let refusal = self
            .refusal()
            .filter(|refusal| refusal.status == StatusCode::TOO_MANY_REQUESTS)?;
        Some(Duration::from_millis(
            refusal.body["retry_after_ms"].as_u64().unwrap_or(1000),
        ))
    }

    /// What the client is told. The details of a server's failure stay in the log.
    pub fn into_public(self) -> Refusal {
        let (status, message) = match self {
            Self::Refused(refusal) => return *refusal,
            Self::ServiceRefused(_) | Self::Upstream(_) => (
                StatusCode::BAD_GATEWAY,
                "The homeserver gave no usable answer. Try again.",
            ),
            Self::Store(_) => (
                StatusCode::SERVICE_UNAVAILABLE,
                "The server cannot record this now. Try again.",
            ),
            Self::Busy(message) => (StatusCode::SERVICE_UNAVAILABLE, message),
        };
        Refusal {
            status,
            body: json!({ "errcode": "M_UNKNOWN", "error": message }),
        }
    }
}

impl From<crate::json::Malformed> for Error {
    fn from(_: crate::json::Malformed) -> Self {
        Self::Upstream("a reply that must be inspected is not JSON".into())
    }
}
