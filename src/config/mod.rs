//! Validated settings, as plain values. `docs/configuration.md` says what each one means.

mod load;
mod reader;
#[cfg(test)]
mod tests;
pub mod text;
mod values;

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use ipnet::IpNet;
use ruma_common::OwnedUserId;
use rustls::pki_types::CertificateDer;
use url::Url;
use wildmatch::WildMatch;

pub use load::{load, parse};
pub use values::{address, origin, store, token, web_origin};

use crate::wire::Origin;

pub struct Config {
    pub homeserver: Homeserver,
    pub listen: Vec<Arc<Listen>>,
    pub internal: Option<Address>,
    pub store: StoreLocation,
    pub log: Log,
    pub limits: Limits,
    pub notices: Notices,
    pub blocking: Blocking,
    pub suppression: Suppression,
    pub reports: Reports,
}

pub struct Homeserver {
    pub url: Origin,
    pub admin_url: Origin,
    pub admin_token: String,
    pub authorities: Vec<CertificateDer<'static>>,
    pub public_url: Option<Origin>,
}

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

pub struct Listen {
    pub address: Address,
    pub tls: Option<Tls>,
    pub trusted_proxies: Vec<IpNet>,
    pub synapse_admin: bool,
    pub socket_mode: u32,
}

pub struct Tls {
    pub cert_file: PathBuf,
    pub server: Arc<rustls::ServerConfig>,
}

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

#[derive(Debug, PartialEq, Eq)]
pub struct Log {
    pub json: bool,
    pub level: tracing::Level,
    pub access: bool,
}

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

#[derive(Debug)]
pub struct Notices {
    pub senders: Vec<OwnedUserId>,
    pub appeals: bool,
    pub encrypt: bool,
    pub refuse_media: bool,
    pub messages_per_minute: usize,
    pub refuse_federated_invites: bool,
    pub leave_rules_everywhere: bool,
    pub stable_names: bool,
}

#[derive(Debug)]
pub struct Blocking {
    pub answer_not_found: bool,
    pub drop_power_levels: bool,
    pub stable_names: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Enforce,
    Observe,
    Off,
}

/// A limit of `None` turns its detector off.
#[derive(Debug)]
pub struct Suppression {
    pub mode: Mode,
    pub max_delay: Duration,
    pub max_mentions: Option<usize>,
    pub max_mentions_per_minute: Option<usize>,
    pub max_repeats_per_minute: Option<usize>,
    pub max_room_events_per_minute: Option<usize>,
    pub listed_senders: Vec<WildMatch>,
    pub listed_servers: Vec<WildMatch>,
    pub trusted_senders: Vec<WildMatch>,
    pub never_suppress_for: Vec<OwnedUserId>,
    pub spare_moderators: bool,
    pub allow_one_per_minute: bool,
    pub stable_names: bool,
    pub push_relay: Option<PushRelay>,
}

#[derive(Debug)]
pub struct PushRelay {
    pub url: Origin,
    pub allow_networks: Vec<IpNet>,
}

#[derive(Debug)]
pub struct Reports {
    /// The feature is off while this is empty.
    pub moderators: Vec<OwnedUserId>,
    pub room_moderators: bool,
    pub rooms_per_hour: usize,
    pub hide_suspicious: bool,
    pub allow_networks: Vec<IpNet>,
    pub support_page: Option<Url>,
    pub contacts: Vec<Contact>,
    pub stable_names: bool,
}

#[derive(Debug, serde::Serialize)]
pub struct Contact {
    pub role: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matrix_id: Option<OwnedUserId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email_address: Option<String>,
}

#[cfg(test)]
impl Config {
    pub fn example(extra: &str) -> Self {
        tests::parse(&format!("{}{extra}", tests::MINIMAL)).unwrap()
    }
}
