//! One request to the console, as a page's handler gets it.

use std::{str::FromStr, sync::Arc};

use http::{StatusCode, header};

use super::{
    browser::{Browser, Cookie},
    form::Form,
    reply,
    secret::Secret,
    sessions::Sessions,
    text::{sentence, wait_in_words},
};
use crate::{
    matrix::{Error, Result, digest, unique_id},
    pipeline::Pipeline,
    wire::{
        Response,
        query::{escape, segment},
    },
};

/// The purpose for which a cookie's secret gives the token that its forms carry.
pub const FORM_TOKEN: &str = "form";
/// However it is escaped, this much fits in a cookie.
const MAX_OUTCOME_CHARACTERS: usize = 300;

/// Why a request failed, for the person who made it.
pub struct Failure {
    pub status: StatusCode,
    pub message: String,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = match &error {
            Error::Refused(refusal) if refusal.body["retry_after_ms"].is_u64() => {
                let wait = wait_in_words(error.retry_after().unwrap_or_default());
                format!("The server limits how often you can do this. Try again in {wait}.")
            }
            Error::Refused(refusal) => {
                sentence(refusal.body["error"].as_str().unwrap_or("Refused"))
            }
            Error::ServiceRefused(refusal) => {
                format!("Synapse refused Astrocyte's own account ({refusal}).")
            }
            Error::Upstream(_) => "Synapse gave no usable answer. Try again in a moment.".into(),
            Error::Store(_) => "Astrocyte cannot use its store. Try again in a moment.".into(),
            Error::Busy(message) => (*message).into(),
        };
        if !matches!(error, Error::Refused(_)) {
            tracing::warn!(%error, "a request to the console failed");
        }
        Self {
            status: error.into_public().status,
            message,
        }
    }
}

/// What a page says about the action that led to it.
pub enum Outcome {
    Done(String),
    Failed(String),
}

/// A request, and what its handler works with.
pub struct Visit {
    pub app: Arc<Pipeline>,
    pub sessions: Arc<Sessions>,
    pub browser: Browser,
    /// The route's path, or nothing for an unknown one.
    pub path: &'static str,
    pub is_post: bool,
    /// The query of a `GET`, or the form of a `POST`.
    pub fields: Form,
    /// Set while a page is shown again because its form has failed.
    pub failure: Option<Failure>,
}

impl Visit {
    /// The secret in one of the browser's cookies.
    pub fn secret(&self, cookie: Cookie) -> Option<Secret> {
        Secret::parse(self.browser.cookie(cookie)?)
    }

    /// A field that may be missing, such as a position in a list.
    pub fn optional<T: FromStr<Err = Error>>(&self, name: &str) -> Result<Option<T>> {
        self.fields.text(name).map(str::parse).transpose()
    }

    /// The transaction ID for the message in a form. It is the same if the form is sent twice.
    pub fn transaction(&self) -> String {
        match self.fields.text("once") {
            Some(once) => digest([once, self.fields.get("message")]),
            None => unique_id(),
        }
    }

    /// Has the reply set a cookie. An empty value removes it.
    pub fn set_cookie(&self, response: &mut Response, cookie: Cookie, value: &str) {
        if let Some(line) = self.browser.set_cookie(cookie, value) {
            response.headers_mut().append(header::SET_COOKIE, line);
        }
    }

    /// Sends the browser to a page, which says that an action has been done.
    pub fn done(&self, location: &str, message: &str) -> Response {
        self.redirect_with(location, "done", message)
    }

    /// Sends the browser to a page, which says what has gone wrong.
    pub fn failed(&self, location: &str, message: &str) -> Response {
        self.redirect_with(location, "failed", message)
    }

    /// The message is in a cookie, since anyone could write one into a link.
    fn redirect_with(&self, location: &str, kind: &str, message: &str) -> Response {
        let message: String = message.chars().take(MAX_OUTCOME_CHARACTERS).collect();
        let mut response = reply::redirect(location);
        let value = format!("{kind}:{}", escape(&message));
        self.set_cookie(&mut response, Cookie::Outcome, &value);
        response
    }

    /// What the page is to say about this request's form, or else about the one before.
    pub fn outcome(&self) -> Option<Outcome> {
        if let Some(failure) = &self.failure {
            return Some(Outcome::Failed(failure.message.clone()));
        }
        let (kind, message) = self.browser.cookie(Cookie::Outcome)?.split_once(':')?;
        let message = segment(message).into_owned();
        Some(match kind {
            "done" => Outcome::Done(message),
            _ => Outcome::Failed(message),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_rate_limit_says_how_long_to_wait() {
        let error = Error::rate_limited("Too Many Requests", Duration::from_millis(4200));
        assert!(Failure::from(error).message.ends_with("in 5 seconds."));
    }
}
