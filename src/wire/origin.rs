//! The address of a server that the sidecar connects to.

use std::path::PathBuf;

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Tcp { host: String, port: u16, tls: bool },
    Unix(PathBuf),
}

impl Origin {
    /// The scheme, host and port of an `http` or `https` URL.
    pub fn of(url: &url::Url) -> Option<Self> {
        let tls = match url.scheme() {
            "http" => false,
            "https" => true,
            _ => return None,
        };
        let host = url.host_str()?.trim_matches(['[', ']']).to_owned();
        Some(Self::Tcp {
            host,
            port: url.port_or_known_default()?,
            tls,
        })
    }

    /// The value of a `Host` header that names this server.
    pub fn authority(&self) -> String {
        let Self::Tcp { host, port, tls } = self else {
            return "localhost".into();
        };
        let host = if host.contains(':') {
            format!("[{host}]")
        } else {
            host.clone()
        };
        if *port == if *tls { 443 } else { 80 } {
            host
        } else {
            format!("{host}:{port}")
        }
    }
}

impl std::fmt::Display for Origin {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Tcp { tls, .. } => {
                write!(
                    formatter,
                    "http{}://{}",
                    if *tls { "s" } else { "" },
                    self.authority()
                )
            }
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}
