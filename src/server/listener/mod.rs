//! Opens and closes listening sockets to match a configuration.

pub mod accept;

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};

use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

use super::Inbox;
use crate::config::{Config, Listener, overlap};
use crate::telemetry::logs::STARTUP;
use accept::Acceptor;

const BACKLOG: i32 = 4096;

#[derive(Default)]
/// The sockets that are accepting connections.
pub struct Listeners {
    accepting: Vec<Accepting>,
    /// Closed to make way for an overlapping socket, and to be opened again if the reload fails.
    displaced: Vec<SocketAddr>,
}

struct Accepting {
    /// As the configuration has it, perhaps with port 0.
    address: SocketAddr,
    bound: SocketAddr,
    acceptor: Acceptor,
}

/// Sockets that are bound, and that nothing accepts on yet.
pub struct Opened(Vec<(SocketAddr, TcpListener)>);

impl Listeners {
    /// Binds those of `wanted` that are not open already.
    pub async fn open(&mut self, wanted: &[Listener]) -> io::Result<Opened> {
        let is_open =
            |wanted: &&Listener| self.accepting.iter().any(|open| open.address == wanted.address);
        let is_blocked = |wanted: &Listener| {
            self.accepting.iter().any(|open| overlap(open.address, wanted.address))
        };
        let mut new: Vec<_> = wanted.iter().filter(|wanted| !is_open(wanted)).collect();
        // Those that need an old socket closed come last, when little else can go wrong.
        new.sort_by_key(|listener| is_blocked(listener));

        let mut opened = Vec::new();
        for Listener { address, optional } in new {
            let closed = self.close_where(|open| overlap(open, *address)).await;
            self.displaced.extend(closed);
            match bind(*address) {
                Ok(socket) => opened.push((*address, socket)),
                Err(error) if *optional && lacks_address_family(&error) => {}
                Err(error) => {
                    return Err(explain(
                        &error,
                        *address,
                        "change the host's port or pass --listen ADDR:PORT",
                    ));
                }
            }
        }
        self.displaced.clear();
        Ok(Opened(opened))
    }

    /// Undoes an [`open`](Self::open) that failed.
    pub fn restore(&mut self, acceptor: &Inbox, config: &Config) {
        let reopened = self.displaced.drain(..).filter_map(|address| {
            let socket = bind(address)
                .inspect_err(|error| tracing::error!("cannot listen on {address} again: {error}"));
            Some((address, socket.ok()?))
        });
        let reopened = Opened(reopened.collect());
        self.accept_on(reopened, acceptor, config);
    }

    pub fn accept_on(&mut self, Opened(sockets): Opened, acceptor: &Inbox, config: &Config) {
        for (address, socket) in sockets {
            let bound = socket.local_addr().unwrap_or(address);
            let acceptor = Acceptor::start(socket, address, acceptor);
            self.accepting.push(Accepting { address, bound, acceptor });
            let scheme =
                if config.tls_ports.contains_key(&address.port()) { "https" } else { "http" };
            tracing::info!(target: STARTUP, "listening on {scheme}://{bound}");
        }
    }

    pub async fn close_all_but(&mut self, wanted: &[Listener]) {
        self.close_where(|open| wanted.iter().all(|listener| listener.address != open)).await;
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.accepting.iter().map(|open| open.bound)
    }

    async fn close_where(&mut self, is_unwanted: impl Fn(SocketAddr) -> bool) -> Vec<SocketAddr> {
        let unwanted: Vec<_> =
            self.accepting.extract_if(.., |open| is_unwanted(open.address)).collect();
        let mut closed = Vec::new();
        for open in unwanted {
            open.acceptor.stop().await;
            tracing::info!("closed the listener on {}", open.bound);
            closed.push(open.address);
        }
        closed
    }
}

/// Opens the admin listener's socket.
pub fn bind_admin(address: SocketAddr) -> io::Result<tokio::net::TcpListener> {
    let fix = "move the admin listener with --admin ADDR:PORT";
    tokio::net::TcpListener::from_std(bind(address).map_err(|error| explain(&error, address, fix))?)
}

/// Without `SO_REUSEPORT`, so that a second instance fails rather than taking half the traffic.
fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit this, which saves a system call for each.
    socket.set_tcp_nodelay(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

fn lacks_address_family(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::AFNOSUPPORT | Errno::ADDRNOTAVAIL))
}

fn explain(error: &io::Error, address: SocketAddr, fix: &str) -> io::Error {
    let cause = match error.kind() {
        ErrorKind::AddrInUse => {
            "the port is already in use; stop the program that has it, or".into()
        }
        ErrorKind::PermissionDenied => {
            "permission denied; ports below 1024 need CAP_NET_BIND_SERVICE, so grant that, or"
                .into()
        }
        ErrorKind::AddrNotAvailable => "this machine has no such address; correct it, or".into(),
        _ => format!("{error};"),
    };
    io::Error::new(error.kind(), format!("cannot listen on {address}: {cause} {fix}"))
}
