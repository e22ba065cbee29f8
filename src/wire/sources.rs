//! The local addresses from which TCP connections to a server are made.
//!
//! Each waiting poll holds a connection to Synapse, and so a port. One address has about 28,000 of
//! them. When those run out, the next address is used.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::net::{TcpSocket, TcpStream};

/// How many addresses from 127.0.0.1 on are used towards a server on IPv4 loopback.
const LOOPBACK_SOURCES: u8 = 16;

/// Chooses the local address of each new connection.
pub struct Sources {
    configured: Vec<IpAddr>,
    /// Which of the choices had a free port last, for IPv4 and for IPv6. Looking for a port where
    /// there is none is slow.
    latest: [AtomicUsize; 2],
}

/// The addresses to connect to `server` from. `None` leaves the choice to the system.
pub fn source_choices(configured: &[IpAddr], server: IpAddr) -> Vec<Option<IpAddr>> {
    let usable = configured.iter().copied();
    let usable = usable.filter(|source| source.is_ipv4() == server.is_ipv4());
    let mut choices: Vec<_> = usable.map(Some).collect();
    if choices.is_empty() {
        choices.push(None);
        // On Linux, all of 127.0.0.0/8 belongs to this machine.
        if cfg!(target_os = "linux") && server.is_ipv4() && server.is_loopback() {
            let spare = (2..=LOOPBACK_SOURCES).map(|last| Ipv4Addr::new(127, 0, 0, last));
            choices.extend(spare.map(|address| Some(address.into())));
        }
    }
    choices
}

impl Sources {
    /// With no addresses, the system chooses.
    pub fn new(configured: &[IpAddr]) -> Self {
        Self {
            configured: configured.to_vec(),
            latest: Default::default(),
        }
    }

    /// Connects from an address that has a free port. Without one, the error is `AddrNotAvailable`.
    pub async fn connect(&self, server: SocketAddr) -> io::Result<TcpStream> {
        let choices = source_choices(&self.configured, server.ip());
        // A name can lead to `::1` as well, whose failure must not undo the choice for IPv4.
        let latest = &self.latest[usize::from(server.is_ipv6())];
        let first = latest.load(Relaxed);
        for step in 0..choices.len() {
            let index = (first + step) % choices.len();
            match connect_from(choices[index], server).await {
                Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {
                    latest.store((index + 1) % choices.len(), Relaxed);
                }
                outcome => return outcome,
            }
        }
        Err(io::ErrorKind::AddrNotAvailable.into())
    }
}

async fn connect_from(source: Option<IpAddr>, server: SocketAddr) -> io::Result<TcpStream> {
    let Some(source) = source else {
        return TcpStream::connect(server).await;
    };
    let socket = match source {
        IpAddr::V4(_) => TcpSocket::new_v4()?,
        IpAddr::V6(_) => TcpSocket::new_v6()?,
    };
    // Without this, `bind` would take a port away from every other program's connections.
    #[cfg(target_os = "linux")]
    nix::sys::socket::setsockopt(
        &socket,
        nix::sys::socket::sockopt::IpBindAddressNoPort,
        &true,
    )?;
    socket.bind(SocketAddr::new(source, 0))?;
    socket.connect(server).await
}
