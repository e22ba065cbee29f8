//! What a request's headers say about the browser: its cookies, and where the request comes from.

use http::{HeaderMap, HeaderValue, header};

use crate::{homeserver::Credentials, wire::headers::X_FORWARDED_PROTO};

/// The console's cookies.
#[derive(Clone, Copy)]
pub enum Cookie {
    /// The secret of a session.
    Session,
    /// A secret that ties a sign-in to the browser that began it.
    SignIn,
    /// What the next page is to say about the action that has just been done.
    Outcome,
}

/// The headers of one request, after the listener has set the forwarding ones.
pub struct Browser(pub HeaderMap);

impl Browser {
    fn header(&self, name: impl header::AsHeaderName) -> Option<&str> {
        Some(self.0.get(name)?.to_str().unwrap_or_default())
    }

    fn uses_tls(&self) -> bool {
        self.header(X_FORWARDED_PROTO) == Some("https")
    }

    /// The console's own scheme, host and port, as this browser reaches it.
    pub fn origin(&self) -> String {
        let scheme = if self.uses_tls() { "https" } else { "http" };
        let host = self.header(header::HOST).unwrap_or_default();
        format!("{scheme}://{host}")
    }

    /// Whether the browser says that another origin made it send the request. A program that sends
    /// neither header is no browser, and still needs the form's token.
    pub fn is_cross_origin(&self) -> bool {
        if let Some(site) = self.header("sec-fetch-site") {
            return !["same-origin", "none"].contains(&site);
        }
        self.header(header::ORIGIN)
            .is_some_and(|origin| !origin.eq_ignore_ascii_case(&self.origin()))
    }

    /// Credentials with no token, which give Synapse this browser's address.
    pub fn without_token(&self) -> Credentials {
        Credentials::default().with_browser(&self.0)
    }

    /// Credentials with this token, which give Synapse this browser's address.
    pub fn with_token(&self, token: &str) -> Credentials {
        Credentials::bearer(token).with_browser(&self.0)
    }

    /// With the prefix `__Host-`, no neighbouring host can plant the cookie. That needs TLS.
    fn name_of(&self, cookie: Cookie) -> String {
        let prefix = if self.uses_tls() { "__Host-" } else { "" };
        let name = match cookie {
            Cookie::Session => "session",
            Cookie::SignIn => "sign_in",
            Cookie::Outcome => "outcome",
        };
        format!("{prefix}astrocyte_{name}")
    }

    /// The value of a cookie, unless it is missing or empty.
    pub fn cookie(&self, cookie: Cookie) -> Option<&str> {
        let start = self.name_of(cookie) + "=";
        // Bytes, since another application's cookie on the same host need not be ASCII.
        let lines = self.0.get_all(header::COOKIE).into_iter();
        let mut pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let value = pairs.find_map(|pair| pair.trim_ascii().strip_prefix(start.as_bytes()))?;
        str::from_utf8(value).ok().filter(|value| !value.is_empty())
    }

    /// The `Set-Cookie` value that keeps a cookie until the browser closes, or removes an empty one.
    ///
    /// `Lax`, because single sign-on comes back from another site, and so does a link in a chat.
    pub fn set_cookie(&self, cookie: Cookie, value: &str) -> Option<HeaderValue> {
        let name = self.name_of(cookie);
        let secure = if self.uses_tls() { "; Secure" } else { "" };
        let expiry = if value.is_empty() { "; Max-Age=0" } else { "" };
        let line = format!("{name}={value}; Path=/; HttpOnly; SameSite=Lax{secure}{expiry}");
        HeaderValue::try_from(line).ok()
    }
}
