//! A caller's credentials, kept in the form in which they came so that Synapse judges them alike.

use http::{
    HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri,
    header::{AUTHORIZATION, CONTENT_TYPE, USER_AGENT},
};

use crate::{
    matrix::{Error, Result, digest},
    wire::{
        headers::{X_FORWARDED_FOR, X_FORWARDED_PROTO},
        query,
    },
};

/// The token, and the user and device that an appservice acts as.
const PARAMETERS: [&str; 4] = ["access_token", "user_id", "device_id", "org.matrix.msc3202.device_id"];
/// Synapse notes the last three on the device, so a lookup must not change them.
const HEADERS: [HeaderName; 4] = [AUTHORIZATION, USER_AGENT, X_FORWARDED_FOR, X_FORWARDED_PROTO];
const FORM: &[u8] = b"application/x-www-form-urlencoded";

#[derive(Clone, Default)]
pub struct Credentials {
    pub(super) headers: Vec<(HeaderName, HeaderValue)>,
    /// Encoded, each followed by `&`.
    pub(super) parameters: String,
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
    let is_plain = essence.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/.+-_".contains(byte));
    match &*essence {
        FORM => BodyKind::Form,
        _ if is_plain && !essence.starts_with(b"multipart/") => BodyKind::Other,
        _ => BodyKind::Unclear,
    }
}

impl Credentials {
    pub fn bearer(token: &str) -> Self {
        let header = HeaderValue::try_from(format!("Bearer {token}")).map(|value| (AUTHORIZATION, value));
        Self { headers: header.into_iter().collect(), parameters: String::new() }
    }

    pub(super) fn may_be_in_body(method: &Method, headers: &HeaderMap) -> bool {
        method == Method::POST && body_kind(headers) != BodyKind::Other
    }

    /// `form` is the body, where `may_be_in_body` holds. Its parameters replace the query's.
    pub fn of(headers: &HeaderMap, uri: &Uri, form: &[u8]) -> Result<Self> {
        let mut parameters = String::new();
        for name in PARAMETERS {
            let first = |raw: &[u8]| {
                query::pairs(raw).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
            };
            let in_body = first(form);
            let in_parts = || {
                memchr::memmem::find(form, b"form-data").is_some()
                    && memchr::memmem::find(form, name.as_bytes()).is_some()
            };
            if !form.is_empty()
                && body_kind(headers) == BodyKind::Unclear
                && (in_body.is_some() || in_parts())
            {
                let message = "The caller cannot be identified. Send the token in the Authorization header.";
                return Err(Error::refused(StatusCode::UNAUTHORIZED, "M_MISSING_TOKEN", message));
            }
            if let Some(value) = in_body.or_else(|| first(uri.query()?.as_bytes())) {
                parameters += &format!("{name}={}&", query::escape(&value));
            }
        }
        let copies = HEADERS
            .into_iter()
            .flat_map(|name| headers.get_all(&name).iter().map(move |value| (name.clone(), value.clone())));
        Ok(Self { headers: copies.collect(), parameters })
    }

    /// The same for equal credentials, and safe to keep.
    pub fn fingerprint(&self) -> String {
        let tokens =
            self.headers.iter().filter(|(name, _)| name == AUTHORIZATION).map(|(_, value)| value.as_bytes());
        digest(tokens.chain([self.parameters.as_bytes()]))
    }

    pub fn has_token(&self) -> bool {
        self.parameters.starts_with("access_token=")
            || self.headers.iter().any(|(name, _)| name == AUTHORIZATION)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_replaces_the_query_and_an_unclear_type_is_refused() {
        for (content_type, expected) in [
            ("application/json", Some("access_token=query&")),
            ("text/plain; x=application/x-www-form-urlencoded", Some("access_token=query&")),
            ("Application/X-WWW-Form-Urlencoded ; charset=utf-8", Some("access_token=body&")),
            ("(comment)application/x-www-form-urlencoded", None),
        ] {
            let headers = HeaderMap::from_iter([(CONTENT_TYPE, content_type.parse().unwrap())]);
            let form = if Credentials::may_be_in_body(&Method::POST, &headers) {
                r#"{"a":";access_token=body&"}"#
            } else {
                ""
            };
            let credentials =
                Credentials::of(&headers, &Uri::from_static("/?access_token=query"), form.as_bytes());
            assert_eq!(credentials.ok().map(|it| it.parameters).as_deref(), expected, "{content_type}");
        }
    }
}
