//! The connection to one server, and its circuit breaker.

use std::cell::{Cell, RefCell};
use std::io;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, RedisError, RedisResult, Value};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout, timeout_at};

use super::spec::Address;
use super::{Login, MAX_IN_FLIGHT, RedisSpec, script};

/// This many timeouts with no reply between them open the breaker.
const MAX_TIMEOUTS: u32 = 3;
const MIN_BACKGROUND_TIMEOUT: Duration = Duration::from_secs(1);

/// One Redis server.
pub(super) struct Node {
    pub address: Address,
    /// `None` while the breaker is open: calls then fail at once.
    conn: RefCell<Option<RedisConn>>,
    /// Why it is not being used.
    pub last_error: RefCell<Option<String>>,
    pub is_connecting: Cell<bool>,
    timeouts: Cell<u32>,
    last_reply: Cell<Instant>,
}

/// One connection. Dropping it closes the socket, which fails every command still in flight.
pub(super) struct RedisConn {
    pub connection: MultiplexedConnection,
    driver: JoinHandle<()>,
}

impl RedisConn {
    /// Connects and logs in.
    pub async fn open(spec: &RedisSpec, address: &Address, login: &Login) -> RedisResult<Self> {
        let opened = async {
            let (host, port) = match address {
                Address::Unix(path) => {
                    return Self::over(UnixStream::connect(path).await?, login).await;
                }
                Address::Tcp(host, port) => (host, *port),
            };
            let stream = TcpStream::connect((host.as_str(), port)).await?;
            stream.set_nodelay(true)?;
            let Some(tls) = &spec.tls else { return Self::over(stream, login).await };
            let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
            Self::over(tls.connector.connect(name, stream).await?, login).await
        };
        within(spec.background_timeout(), opened).await
    }

    /// Sends one command, and waits at most `limit` for its reply.
    pub async fn query(&self, command: &Cmd, limit: Duration) -> RedisResult<Value> {
        within(limit, self.connection.clone().send_packed_command(command)).await?.extract_error()
    }

    async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        login: &Login,
    ) -> RedisResult<Self> {
        // The crate's own timeout is half a second, and its queue would reorder calls when full.
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(MAX_IN_FLIGHT);
        let (connection, driver) =
            MultiplexedConnection::new_with_config(&login.settings(), stream, config).await?;
        Ok(Self { connection, driver: tokio::task::spawn_local(driver) })
    }
}

impl Drop for RedisConn {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl RedisSpec {
    /// The timeout for work that no request waits on: connecting, heartbeats and settling.
    pub fn background_timeout(&self) -> Duration {
        self.timeout.clamp(MIN_BACKGROUND_TIMEOUT, 2 * MIN_BACKGROUND_TIMEOUT)
    }
}

impl Node {
    /// A server that is not connected yet.
    pub fn new(address: Address) -> Self {
        Self {
            address,
            conn: RefCell::new(None),
            last_error: RefCell::new(None),
            is_connecting: Cell::new(false),
            timeouts: Cell::new(0),
            last_reply: Cell::new(Instant::now()),
        }
    }

    /// Whether calls can be sent.
    pub fn is_connected(&self) -> bool {
        self.conn.borrow().as_ref().is_some_and(|conn| !conn.driver.is_finished())
    }

    /// Connects and loads the script, which closes the breaker.
    pub async fn connect(&self, spec: &RedisSpec) {
        self.is_connecting.set(true);
        let connected = async {
            let conn = RedisConn::open(spec, &self.address, &spec.login).await?;
            conn.query(
                redis::cmd("SCRIPT").arg("LOAD").arg(script::SOURCE),
                spec.background_timeout(),
            )
            .await?;
            RedisResult::Ok(conn)
        };
        match connected.await {
            Ok(conn) => {
                self.conn.replace(Some(conn));
                self.last_error.take();
                self.timeouts.set(0);
            }
            Err(error) => self.open_breaker(&error),
        }
        self.is_connecting.set(false);
    }

    /// Sends `command` once. After an error that is not Redis's own, it may or may not have run.
    pub async fn call(&self, command: Cmd, asking: bool, deadline: Instant) -> RedisResult<Value> {
        let connection = self.conn.borrow().as_ref().map(|conn| conn.connection.clone());
        let mut connection = connection.ok_or_else(|| self.unavailable())?;
        let sent = Instant::now();
        let reply = async {
            if !asking {
                return connection.send_packed_command(&command).await;
            }
            let mut both = redis::pipe();
            both.cmd("ASKING").add_command(command);
            Ok(connection.send_packed_commands(&both, 1, 1).await?.pop().unwrap_or_default())
        };
        match timeout_at(deadline, reply).await {
            Ok(Ok(value)) => {
                self.last_reply.set(Instant::now());
                self.timeouts.set(0);
                value.extract_error()
            }
            Ok(Err(error)) => {
                if self.conn.borrow().is_some() && error.code().is_none() {
                    self.open_breaker(&error);
                }
                Err(error)
            }
            Err(_) => {
                // A timeout does not count if the server has replied to anything since.
                self.timeouts.update(|count| count + u32::from(self.last_reply.get() <= sent));
                if self.timeouts.get() >= MAX_TIMEOUTS {
                    self.open_breaker(&timed_out());
                }
                Err(timed_out())
            }
        }
    }

    /// Drops the connection, so that calls fail at once until it is made again.
    pub fn open_breaker(&self, cause: &RedisError) {
        self.conn.take();
        self.last_error.replace(Some(format!("{}: {cause}", self.address)));
    }

    /// The error that calls get while there is no connection.
    pub fn unavailable(&self) -> RedisError {
        let not_yet = || format!("{}: not connected yet", self.address);
        io::Error::other(self.last_error.borrow().clone().unwrap_or_else(not_yet)).into()
    }
}

/// The error for a reply that did not come in time.
pub(super) fn timed_out() -> RedisError {
    io::Error::new(io::ErrorKind::TimedOut, "no reply in time").into()
}

/// Runs `task`, and fails with [`timed_out`] if it takes longer than `limit`.
pub(super) async fn within<T>(
    limit: Duration,
    task: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    timeout(limit, task).await.map_err(|_| timed_out())?
}
