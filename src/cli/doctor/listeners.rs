//! Whether the sidecar is running, at each address that the configuration gives it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Result, ensure};
use http::Method;
use tokio::net::{TcpStream, UnixStream};

use super::{
    Diagnosis, Failure, Good, Warning,
    fetch::{Client, TIMEOUT},
    routes::PublicUrl,
};
use crate::{
    config::{Address, Config, Listen},
    homeserver::route_probe,
    wire::Origin,
};

/// Adds a finding for each listener.
pub async fn check(config: &Config, public_url: PublicUrl, diagnosis: &mut Diagnosis) {
    let mut outcomes = Vec::new();
    for listen in &config.listen {
        outcomes.push((&listen.address, public_listener(listen, config).await));
    }
    if let Some(address) = &config.internal {
        outcomes.push((address, internal_listener(address, config).await));
    }
    for (address, outcome) in outcomes {
        let finding = match outcome {
            Ok(()) => Good(format!("listens on {address}")),
            // It runs, in another container or on another machine.
            Err(error) if public_url == PublicUrl::ReachesSidecar => Warning(
                format!("does not answer on {address} from here: {error}"),
                "run this where the sidecar runs; restart the sidecar if its addresses have changed",
            ),
            Err(error) => Failure(
                format!("is not running on {address}: {error}"),
                "start the sidecar, or restart it if its addresses or its version have changed",
            ),
        };
        diagnosis.add("sidecar", finding);
    }
}

/// A listener on every address is reached on loopback.
fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}

/// A client for one of the sidecar's own listeners.
pub fn client(address: &Address, config: &Config) -> Client {
    let origin = match address {
        Address::Tcp(address) => Origin::Tcp {
            host: reachable(*address).ip().to_string(),
            port: address.port(),
            tls: false,
        },
        Address::Unix(path) => Origin::Unix(path.clone()),
    };
    Client::new(&origin, config)
}

async fn public_listener(listen: &Listen, config: &Config) -> Result<()> {
    // Its certificate is for a name that only the public URL gives, so a connection has to do.
    if listen.tls.is_some() {
        return tokio::time::timeout(TIMEOUT, connect(&listen.address)).await?;
    }
    let reply = client(&listen.address, config)
        .probe(Method::GET, "/_matrix/client/versions")
        .await?;
    ensure!(
        route_probe::is_answer(&reply.body),
        "something else answers there, as Matrix Authentication Service does on port 8080"
    );
    Ok(())
}

async fn connect(address: &Address) -> Result<()> {
    match address {
        Address::Tcp(address) => drop(TcpStream::connect(reachable(*address)).await?),
        Address::Unix(path) => drop(UnixStream::connect(path).await?),
    }
    Ok(())
}

async fn internal_listener(address: &Address, config: &Config) -> Result<()> {
    let reply = client(address, config)
        .probe(Method::GET, "/healthz")
        .await?;
    ensure!(reply.body["alive"] == true, "something else answers there");
    Ok(())
}
