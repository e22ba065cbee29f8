//! Parsers for single values. Each error says what to write instead, and repeats no secret.

use std::{net::IpAddr, path::Path};

use ipnet::IpNet;
use ruma_common::{OwnedUserId, UserId};
use url::Url;
use wildmatch::WildMatch;

use super::{Address, StoreLocation};
use crate::wire::Origin;

/// Any http or https URL.
pub fn web_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| Origin::of(url).is_some());
    url.ok_or_else(|| "must be a URL that starts with http:// or https://".into())
}

/// An http or https URL without a path.
pub fn web_origin(text: &str) -> Result<Origin, String> {
    let url = web_url(text)?;
    let is_bare = url.path().trim_matches('/').is_empty()
        && url.query().is_none()
        && url.username().is_empty();
    Origin::of(&url)
        .filter(|_| is_bare)
        .ok_or_else(|| "must end after the host and port; remove any path, query or login".into())
}

/// A web origin, or `unix:PATH` relative to `base`.
pub fn origin(text: &str, base: &Path) -> Result<Origin, String> {
    match socket_path(text, base) {
        Some(path) => Ok(Origin::Unix(path)),
        None => web_origin(text).map_err(|error| {
            format!("{error}, as in \"http://127.0.0.1:8008\" or \"unix:/run/synapse.sock\"")
        }),
    }
}

fn socket_path(text: &str, base: &Path) -> Option<std::path::PathBuf> {
    let path = text
        .strip_prefix("unix://")
        .or_else(|| text.strip_prefix("unix:"))?;
    (!path.is_empty()).then(|| base.join(path))
}

/// An IP address and a port, or `unix:PATH` relative to `base`.
pub fn address(text: &str, base: &Path) -> Result<Address, String> {
    let tcp = || {
        text.replacen("localhost:", "127.0.0.1:", 1)
            .parse()
            .ok()
            .map(Address::Tcp)
    };
    let address = socket_path(text, base).map(Address::Unix).or_else(tcp);
    address.ok_or_else(|| {
        "must be an IP address and a port, as in \"127.0.0.1:8080\" or \"[::]:8448\", or \"unix:PATH\"".into()
    })
}

/// A PostgreSQL URL, or `sqlite:PATH` relative to `base`.
pub fn store(text: &str, base: &Path) -> Result<StoreLocation, String> {
    match text.split_once(':') {
        Some(("postgres" | "postgresql", _)) => {
            match text.parse::<sqlx::postgres::PgConnectOptions>() {
                Ok(_) => Ok(StoreLocation::Postgres(text.to_owned())),
                Err(_) => Err(
                    "is not a valid URL; write \"postgres://USER:PASSWORD@HOST/DATABASE\"".into(),
                ),
            }
        }
        Some(("sqlite", path)) if !path.is_empty() => Ok(StoreLocation::Sqlite(
            base.join(path.strip_prefix("//").unwrap_or(path)),
        )),
        _ => Err("must be \"postgres://USER:PASSWORD@HOST/DATABASE\" or \"sqlite:PATH\"".into()),
    }
}

/// An access token.
pub fn token(text: &str) -> Result<String, String> {
    let is_token = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    is_token
        .then(|| text.to_owned())
        .ok_or_else(|| "must lead to an access token and nothing else, on one line".into())
}

/// An OAuth client's ID or secret.
pub fn word(text: &str) -> Result<String, String> {
    token(text)
        .map_err(|_| "must be one word of ASCII characters; copy it from MAS's `clients`".into())
}

/// A user ID.
pub fn user(text: &str) -> Result<OwnedUserId, String> {
    let user = UserId::parse(text)
        .ok()
        .filter(|_| !text.contains(char::is_whitespace));
    user.ok_or_else(|| format!("{text:?} is not a user ID; write it as \"@name:example.org\""))
}

/// A pattern for user IDs.
pub fn user_glob(text: &str) -> Result<WildMatch, String> {
    if !text.starts_with(['@', '*']) || !text.contains([':', '*']) {
        return Err(format!(
            "{text:?} can match no user ID; write it as \"@name:example.org\" or \"@prefix*:*\""
        ));
    }
    Ok(WildMatch::new(text))
}

/// A pattern for server names, in lower case.
pub fn server_glob(text: &str) -> Result<WildMatch, String> {
    if text.is_empty() || text.contains(['@', '/', ' ']) {
        return Err(format!(
            "{text:?} can match no server name; write it as \"example.org\" or \"*.example.org\""
        ));
    }
    Ok(WildMatch::new(&text.to_ascii_lowercase()))
}

/// A network in CIDR form, or one address.
pub fn network(text: &str) -> Result<IpNet, String> {
    let network = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| {
        format!("{text:?} is not a network; write it as \"10.0.0.0/8\" or as one address")
    })
}

/// An IP address, without a port.
pub fn ip_address(text: &str) -> Result<IpAddr, String> {
    text.parse()
        .map_err(|_| format!("{text:?} is not an IP address; write it as \"10.0.0.2\""))
}

/// Octal file permissions.
pub fn socket_mode(text: &str) -> Result<u32, String> {
    u32::from_str_radix(text, 8)
        .ok()
        .filter(|mode| *mode <= 0o777)
        .ok_or_else(|| "must be octal permissions, as in \"660\"".into())
}
