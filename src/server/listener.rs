//! Listening sockets, bound here or handed over by systemd.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::Path,
    time::Duration,
};

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, UnixListener};

use crate::{config::Address, wire::Stream};

const BACKLOG: i32 = 4096;
/// A peer that has vanished, or that takes no data for this long, is dropped.
const SILENCE: Duration = Duration::from_secs(120);

/// Who keeps a listening socket open.
#[derive(Clone, Copy, PartialEq)]
pub enum Owner {
    ThisProcess,
    Systemd,
}

/// A socket on which connections arrive.
pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    /// A connection, and its peer's address if it has one.
    pub async fn accept(&self) -> io::Result<(Stream, Option<IpAddr>)> {
        match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                let _ = stream.set_nodelay(true);
                Ok((Stream::Tcp(stream), Some(peer.ip().to_canonical())))
            }
            Self::Unix(listener) => Ok((Stream::Unix(listener.accept().await?.0), None)),
        }
    }

    /// Where it listens.
    pub fn address(&self) -> Address {
        match self {
            Self::Tcp(listener) => {
                Address::Tcp(listener.local_addr().unwrap_or(([0; 4], 0).into()))
            }
            Self::Unix(listener) => Address::Unix(
                listener
                    .local_addr()
                    .ok()
                    .and_then(|it| Some(it.as_pathname()?.into()))
                    .unwrap_or_default(),
            ),
        }
    }

    fn tcp(listener: std::net::TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        // Accepted sockets inherit these.
        let socket = SockRef::from(&listener);
        socket.set_tcp_keepalive(
            &TcpKeepalive::new()
                .with_time(SILENCE / 2)
                .with_interval(SILENCE / 8),
        )?;
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(Some(SILENCE))?;
        TcpListener::from_std(listener).map(Self::Tcp)
    }

    fn unix(listener: std::os::unix::net::UnixListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        UnixListener::from_std(listener).map(Self::Unix)
    }
}

/// The sockets of systemd's socket activation. Each serves the listener that has its address.
pub struct Inherited(Vec<Listener>);

impl Inherited {
    /// Takes the sockets that systemd has passed to this process, if any.
    pub fn from_environment() -> Self {
        let mut sockets = listenfd::ListenFd::from_env();
        let count = sockets.len();
        let take = |index| match sockets.take_tcp_listener(index) {
            Ok(tcp) => Listener::tcp(tcp?).ok(),
            Err(_) => Listener::unix(sockets.take_unix_listener(index).ok()??).ok(),
        };
        Self((0..count).filter_map(take).collect())
    }

    /// Takes the inherited socket that has this address, or else binds a new one.
    pub fn take_or_bind(
        &mut self,
        address: &Address,
        socket_mode: u32,
    ) -> io::Result<(Listener, Owner)> {
        if let Some(index) = self
            .0
            .iter()
            .position(|listener| listener.address() == *address)
        {
            return Ok((self.0.swap_remove(index), Owner::Systemd));
        }
        let listener = match address {
            Address::Unix(path) => bind_unix(path, socket_mode)?,
            Address::Tcp(address) => bind_tcp(*address)?,
        };
        Ok((listener, Owner::ThisProcess))
    }

    /// Logs the sockets that no listener took. Their clients would wait for good.
    pub fn warn_of_unused(self) {
        for listener in self.0 {
            tracing::warn!(address = %listener.address(), "the socket unit has an address that no listener has");
        }
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<Listener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Listener::tcp(socket.into())
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<Listener> {
    // A socket that nobody answers on is left from an earlier run. Any other file stays.
    let is_socket = path
        .symlink_metadata()
        .is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    let listener = std::os::unix::net::UnixListener::bind(path)?;
    std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode))?;
    Listener::unix(listener)
}
