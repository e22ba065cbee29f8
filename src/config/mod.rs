//! Validated settings, as plain values. `docs/configuration.md` says what each one means.

mod features;
mod load;
mod reader;
#[cfg(test)]
mod tests;
pub mod text;
pub mod values;

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use ipnet::IpNet;
use rustls::pki_types::CertificateDer;

pub use features::{FeatureSettings, SettingsReader};
pub use load::{load, parse};
pub use reader::Section;
pub use values::{address, origin, store, token, web_origin};

use crate::wire::Origin;

/// A whole configuration file.
pub struct Config {
    pub homeserver: Homeserver,
    pub mas: Mas,
    pub listen: Vec<Arc<Listen>>,
    pub internal: Option<Address>,
    /// The listener of the moderators' console, if that is on.
    pub console: Option<Arc<Listen>>,
    pub store: StoreLocation,
    pub log: Log,
    pub limits: Limits,
    pub features: FeatureSettings,
}

/// The `[homeserver]` table.
pub struct Homeserver {
    pub url: Origin,
    pub admin_url: Origin,
    pub admin_token: String,
    /// The `as_token` of an application service for all local users.
    pub appservice_token: Option<String>,
    pub authorities: Vec<CertificateDer<'static>>,
    pub public_url: Option<Origin>,
    pub source_addresses: Vec<IpAddr>,
}

/// The `[mas]` table, about Matrix Authentication Service.
pub struct Mas {
    /// Where the sidecar reaches its OAuth endpoints, if not at their public address.
    pub url: Option<Origin>,
    pub admin_api: Option<MasAdminApi>,
    /// The client as which the console signs people in. Without one, it registers itself.
    pub console_client_id: Option<String>,
}

/// MAS's admin API, and the client that may use it.
#[derive(Clone)]
pub struct MasAdminApi {
    pub url: Origin,
    pub client_id: String,
    pub client_secret: String,
}

/// Where a listener listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl std::fmt::Display for Address {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

/// One `[[listen]]` table, or the `[console]` table.
pub struct Listen {
    pub address: Address,
    pub tls: Option<Tls>,
    pub trusted_proxies: Vec<IpNet>,
    pub synapse_admin: bool,
    pub socket_mode: u32,
}

/// A listener's certificate, loaded.
pub struct Tls {
    pub cert_file: PathBuf,
    pub server: Arc<rustls::ServerConfig>,
}

/// Where the store is: a file's path, or a database's URL.
#[derive(Clone, PartialEq, Eq)]
pub enum StoreLocation {
    Sqlite(PathBuf),
    Postgres(String),
}

impl std::fmt::Display for StoreLocation {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Sqlite(path) => write!(formatter, "SQLite at {}", path.display()),
            // The URL can hold a password.
            Self::Postgres(_) => formatter.write_str("PostgreSQL"),
        }
    }
}

/// The `[log]` table.
#[derive(Debug, PartialEq, Eq)]
pub struct Log {
    pub json: bool,
    pub level: tracing::Level,
    pub access: bool,
}

/// The `[limits]` table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    pub connections: usize,
    pub header_bytes: usize,
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    pub request_bytes: usize,
    pub buffered_request_bytes: usize,
    pub reply_bytes: usize,
    pub buffered_reply_bytes: usize,
    pub shutdown_timeout: Duration,
}

#[cfg(test)]
impl Config {
    /// The configuration of a file that has these lines beside the required ones.
    pub fn example(extra: &str) -> Self {
        tests::parse(&format!("{}{extra}", tests::MINIMAL)).unwrap()
    }
}
