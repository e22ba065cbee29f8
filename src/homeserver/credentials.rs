//! A caller's credentials, kept in the form in which they came so that Synapse judges them alike.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use http::{
    HeaderMap, HeaderName, Method, StatusCode, Uri,
    header::{AUTHORIZATION, CONTENT_TYPE, USER_AGENT},
};

use super::Identity;
use crate::{
    matrix::{Error, Result, digest},
    wire::{
        headers::{X_FORWARDED_FOR, X_FORWARDED_PROTO},
        query,
    },
};

/// The token, and the user and device that an appservice acts as.
const PARAMETERS: [&str; 4] = [
    "access_token",
    "user_id",
    "device_id",
    "org.matrix.msc3202.device_id",
];
/// Synapse notes the last three on the device, so a lookup must not change them.
static HEADERS: [HeaderName; 4] = [
    AUTHORIZATION,
    USER_AGENT,
    X_FORWARDED_FOR,
    X_FORWARDED_PROTO,
];
const FORM: &[u8] = b"application/x-www-form-urlencoded";

/// What Synapse reads to tell who is calling. The default is nobody.
#[derive(Clone, Default)]
pub struct Credentials {
    /// Each value after its index in `HEADERS`, and ended by a line feed. They are copies, since a
    /// shared value would keep the client's whole read buffer alive through a long poll.
    headers: Vec<u8>,
    /// Encoded, each followed by `&`.
    pub(super) parameters: String,
    fingerprint: OnceLock<Box<str>>,
    /// Whose they are, once one feature has asked, for the next that asks about the same request.
    pub(super) owner: OnceLock<Arc<Identity>>,
    /// Present once Synapse has answered a long poll with them. It is set, in every copy, when a
    /// lookup has failed because the token has ended since the poll began.
    pub(super) has_ended: Option<Arc<AtomicBool>>,
}

#[derive(PartialEq)]
enum BodyKind {
    Form,
    Other,
    /// Python's e-mail parser reads the header, and accepts comments and encoded words.
    Unclear,
}

fn body_kind(headers: &HeaderMap) -> BodyKind {
    let Some(value) = headers.get(CONTENT_TYPE) else {
        return BodyKind::Other;
    };
    let essence = value
        .as_bytes()
        .split(|&byte| byte == b';')
        .next()
        .unwrap_or_default()
        .trim_ascii()
        .to_ascii_lowercase();
    let is_plain = essence
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/.+-_".contains(byte));
    match &*essence {
        FORM => BodyKind::Form,
        _ if is_plain && !essence.starts_with(b"multipart/") => BodyKind::Other,
        _ => BodyKind::Unclear,
    }
}

impl Credentials {
    /// An access token in the `Authorization` header.
    pub fn bearer(token: &str) -> Self {
        Self {
            headers: format!("0Bearer {token}\n").into(),
            ..Self::default()
        }
    }

    /// An application service's token, with the user that it acts as.
    pub(super) fn of_appservice(token: &str, user: &str) -> Self {
        Self {
            parameters: format!("user_id={}&", query::escape(user)),
            ..Self::bearer(token)
        }
    }

    /// The same credentials, as a proxy would pass them on for a client at `address`.
    pub(super) fn forwarded_for(mut self, address: &str) -> Self {
        self.headers
            .extend_from_slice(format!("2{address}\n3https\n").as_bytes());
        self
    }

    /// The same credentials, with the address and the user agent of the browser that sent `headers`.
    /// Nothing else is taken from them, since an `Authorization` there is meant for a proxy.
    pub fn with_browser(mut self, headers: &HeaderMap) -> Self {
        for (index, name) in HEADERS.iter().enumerate() {
            if name != AUTHORIZATION
                && let Some(value) = headers.get(name)
            {
                self.headers.push(b'0' + index as u8);
                self.headers.extend_from_slice(value.as_bytes());
                self.headers.push(b'\n');
            }
        }
        self
    }

    /// The headers that a call with these credentials must carry.
    pub(super) fn headers(&self) -> impl Iterator<Item = (&HeaderName, &[u8])> {
        let lines = self
            .headers
            .split(|&byte| byte == b'\n')
            .filter_map(<[u8]>::split_first);
        lines.filter_map(|(index, value)| {
            Some((HEADERS.get(usize::from(index.wrapping_sub(b'0')))?, value))
        })
    }

    fn tokens(&self) -> impl Iterator<Item = &[u8]> {
        self.headers()
            .filter(|(name, _)| *name == AUTHORIZATION)
            .map(|(_, value)| value)
    }

    /// Whether Synapse may read the request's body as a form, which can hold a token.
    pub(super) fn may_be_in_body(method: &Method, headers: &HeaderMap) -> bool {
        method == Method::POST && body_kind(headers) != BodyKind::Other
    }

    /// `form` is the body, where `may_be_in_body` holds. Its parameters replace the query's.
    pub fn of(headers: &HeaderMap, uri: &Uri, form: &[u8]) -> Result<Self> {
        let (in_query, in_body) = (
            query::first_of(uri.query().unwrap_or_default().as_bytes(), PARAMETERS),
            query::first_of(form, PARAMETERS),
        );
        if !form.is_empty() && body_kind(headers) == BodyKind::Unclear {
            let holds = |text: &str| memchr::memmem::find(form, text.as_bytes()).is_some();
            if in_body.iter().any(Option::is_some)
                || holds("form-data") && PARAMETERS.into_iter().any(holds)
            {
                let message =
                    "The caller cannot be identified. Send the token in the Authorization header.";
                return Err(Error::refused(
                    StatusCode::UNAUTHORIZED,
                    "M_MISSING_TOKEN",
                    message,
                ));
            }
        }
        let mut credentials = Self {
            headers: Vec::with_capacity(256),
            ..Self::default()
        };
        for ((name, in_body), in_query) in PARAMETERS.iter().zip(&in_body).zip(&in_query) {
            if let Some(value) = in_body.as_ref().or(in_query.as_ref()) {
                credentials.parameters += &format!("{name}={}&", query::escape(value));
            }
        }
        for (name, value) in headers {
            if let Some(index) = HEADERS.iter().position(|wanted| wanted == name) {
                credentials.headers.push(b'0' + index as u8);
                credentials.headers.extend_from_slice(value.as_bytes());
                credentials.headers.push(b'\n');
            }
        }
        Ok(credentials)
    }

    /// The same for equal credentials, and safe to keep.
    pub fn fingerprint(&self) -> &str {
        let parts = || self.tokens().chain([self.parameters.as_bytes()]);
        self.fingerprint.get_or_init(|| digest(parts()).into())
    }

    /// Notes that Synapse has answered a long poll with these credentials, which may have outlasted
    /// their token.
    pub fn note_poll_answered(&mut self) {
        self.has_ended = Some(Arc::default());
    }

    /// Whether a lookup has failed since `note_poll_answered`, because the token has ended.
    pub fn has_ended(&self) -> bool {
        self.has_ended.as_ref().is_some_and(|it| it.load(Relaxed))
    }

    /// Whether there is a token at all, valid or not.
    pub fn has_token(&self) -> bool {
        self.parameters.starts_with("access_token=") || self.tokens().next().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_replaces_the_query_and_an_unclear_type_is_refused() {
        for (content_type, expected) in [
            ("application/json", Some("access_token=query&")),
            (
                "text/plain; x=application/x-www-form-urlencoded",
                Some("access_token=query&"),
            ),
            (
                "Application/X-WWW-Form-Urlencoded ; charset=utf-8",
                Some("access_token=body&"),
            ),
            ("(comment)application/x-www-form-urlencoded", None),
        ] {
            let headers = HeaderMap::from_iter([(CONTENT_TYPE, content_type.parse().unwrap())]);
            let form = if Credentials::may_be_in_body(&Method::POST, &headers) {
                r#"{"a":";access_token=body&"}"#
            } else {
                ""
            };
            let credentials = Credentials::of(
                &headers,
                &Uri::from_static("/?access_token=query"),
                form.as_bytes(),
            );
            assert_eq!(
                credentials.ok().map(|it| it.parameters).as_deref(),
                expected,
                "{content_type}"
            );
        }
    }
}
