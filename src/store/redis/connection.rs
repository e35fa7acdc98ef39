//! Opens a connection: TCP or a Unix socket, TLS, the login, and a check of the kind of server.

use std::collections::HashMap;
use std::io;
use std::rc::Rc;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, RedisConnectionInfo, Value};
use rustls::CertificateError::{NotValidForName, NotValidForNameContext, UnknownIssuer};
use rustls::Error::{AlertReceived, InvalidCertificate};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;

use super::failure::{ADD_CLUSTER, Failure, Kind, Result};
use super::spec::Address;
use super::{Login, MAX_IN_FLIGHT, Mode, RedisSpec, Tls};

/// Each name that a certificate lacks costs a handshake.
const MAX_NAMES: usize = 8;

/// A server, as the config or another server names it.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Server {
    pub address: Address,
    /// The name that a cluster node announces beside its address.
    pub hostname: Option<String>,
}

/// One connection. Dropping it closes the socket, which fails every command still in flight.
pub(super) struct RedisConn {
    pub connection: MultiplexedConnection,
    pub is_cluster_node: bool,
    spec: Rc<RedisSpec>,
    driver: JoinHandle<()>,
}

impl From<Address> for Server {
    fn from(address: Address) -> Self {
        Self { address, hostname: None }
    }
}

impl RedisConn {
    /// Connects to a server that has data.
    pub async fn open(spec: &Rc<RedisSpec>, server: &Server) -> Result<Self> {
        let has_sentinels = matches!(spec.mode, Mode::Sentinel { .. });
        // A password in a sentinel's URL may be meant for the sentinel alone.
        let is_from_url = spec.urls.first().is_some_and(|url| url.login == spec.login);
        let mut conn = Self::connect(spec, server).await?;
        let fix = "set `username` and `password` to those that Redis has";
        let (mode, role) = conn.greet(&spec.login, has_sentinels && is_from_url, fix).await?;
        if mode == "sentinel" {
            let fix =
                if has_sentinels { "have it monitor a master" } else { "add `sentinel MASTER`" };
            let instead = if spec.mode == Mode::Cluster { " in place of `cluster`" } else { "" };
            return Err(Failure::unsent(format!("it is a sentinel, so {fix}{instead}")));
        }
        if has_sentinels && role == "replica" {
            let text =
                "a sentinel names it as the master, but it is a replica; check the sentinels";
            return Err(Failure::unsent(text));
        }
        conn.is_cluster_node = mode == "cluster";
        if spec.login.database != 0 {
            let selected = conn.query(redis::cmd("SELECT").arg(spec.login.database)).await;
            if conn.is_cluster_node && selected.as_ref().is_err_and(|it| it.code() == Some("ERR")) {
                let text = format!("{ADD_CLUSTER}, and remove the database's number from the URL");
                return Err(Failure::unsent(text));
            }
            selected?;
        }
        Ok(conn)
    }

    /// Connects to a sentinel. The password in its URL may be meant for the master alone.
    pub async fn open_sentinel(spec: &Rc<RedisSpec>, server: &Server) -> Result<Self> {
        let url = spec.urls.iter().find(|url| url.address == server.address);
        let login = url.map(|url| url.login.clone()).unwrap_or_default();
        let conn = Self::connect(spec, server).await?;
        let (mode, _) = conn.greet(&login, true, "put the sentinel's password in its URL").await?;
        let fix = match mode.as_str() {
            "sentinel" | "" => return Ok(conn),
            "cluster" => "write `cluster` in place of `sentinel`",
            _ => "name the sentinels in the URLs, or remove `sentinel`",
        };
        Err(Failure::unsent(format!("it is not a sentinel, so {fix}")))
    }

    /// Sends one command that no request waits on.
    pub async fn query(&self, command: &Cmd) -> Result<Value> {
        let mut connection = self.connection.clone();
        let reply =
            timeout(self.spec.background_timeout(), connection.send_packed_command(command));
        let reply = reply.await.map_err(|_| Failure::timed_out())?.and_then(Value::extract_error);
        reply.map_err(|error| Failure::from_redis(&error, &self.spec))
    }

    pub fn is_open(&self) -> bool {
        !self.driver.is_finished()
    }

    async fn connect(spec: &Rc<RedisSpec>, server: &Server) -> Result<Self> {
        match (&server.address, &spec.tls) {
            (Address::Unix(path), _) => {
                Self::over(spec, reach(spec, UnixStream::connect(path)).await?).await
            }
            (Address::Tcp(host, port), None) => {
                Self::over(spec, tcp(spec, host, *port).await?).await
            }
            (Address::Tcp(host, port), Some(tls)) => {
                let names = certificate_names(spec, tls, server);
                Self::over(spec, handshake(spec, tls, (host, *port), names).await?).await
            }
        }
    }

    async fn over(
        spec: &Rc<RedisSpec>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<Self> {
        // The crate's own timeout is half a second, and its queue would reorder calls when full.
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(MAX_IN_FLIGHT);
        let silent = RedisConnectionInfo::default().set_skip_set_lib_name();
        let opened = MultiplexedConnection::new_with_config(&silent, stream, config).await;
        let (connection, driver) = opened.map_err(|error| Failure::from_redis(&error, spec))?;
        let driver = tokio::task::spawn_local(driver);
        Ok(Self { connection, is_cluster_node: false, spec: spec.clone(), driver })
    }

    /// Logs in, and returns the server's mode and role, which are empty if it does not tell them.
    /// `HELLO` needs no ACL right, whereas `ROLE` and `INFO` count as dangerous.
    async fn greet(&self, login: &Login, is_optional: bool, fix: &str) -> Result<(String, String)> {
        let mut refusal = None;
        if let Some(password) = &login.password {
            let mut command = redis::cmd("AUTH");
            match self.query(command.arg(&login.username).arg(password)).await {
                Ok(_) => {}
                Err(failure) if failure.may_have_run() => return Err(self.not_redis(&failure)),
                Err(failure) => refusal = Some(refused_login(failure, fix)),
            }
        }
        if let Some(refusal) = refusal.take_if(|_| !is_optional) {
            return Err(refusal);
        }
        let fields: HashMap<String, Value> = match self.query(redis::cmd("HELLO").arg(2)).await {
            Ok(reply) => redis::from_redis_value(reply).unwrap_or_default(),
            Err(failure) if failure.may_have_run() => return Err(self.not_redis(&failure)),
            Err(failure) if failure.code() == Some("NOAUTH") => {
                let missing = || Failure::unsent(format!("it asks for a password; {fix}"));
                return Err(refusal.unwrap_or_else(missing));
            }
            Err(failure) if is_turned_away(&failure) => return Err(failure),
            Err(_) => HashMap::new(),
        };
        let field = |name| fields.get(name).and_then(|it| redis::from_redis_value_ref(it).ok());
        Ok((field("mode").unwrap_or_default(), field("role").unwrap_or_default()))
    }

    /// Explains why the first command got no proper reply.
    fn not_redis(&self, failure: &Failure) -> Failure {
        let check = "check that Redis runs at this address";
        Failure::unsent(match &self.spec.tls {
            None => format!("{failure}; {check}, and write rediss:// if it expects TLS"),
            // In TLS 1.3 the server judges the client's certificate after the handshake.
            Some(tls) if failure.kind == Kind::Broken => {
                format!("{failure}; {}, and {check}", client_cert_fix(tls))
            }
            Some(_) => format!("{failure}; {check}"),
        })
    }
}

impl Drop for RedisConn {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// Whether the error is about the connection, and would have answered any command.
fn is_turned_away(failure: &Failure) -> bool {
    failure.code() == Some("DENIED") || failure.to_string().starts_with("ERR max number of clients")
}

/// Does not quote the reply to `AUTH`, which might repeat the password.
fn refused_login(failure: Failure, fix: &str) -> Failure {
    if is_turned_away(&failure) {
        failure
    } else if failure.to_string().contains("without any password configured") {
        Failure::unsent("it has no password, so remove the one in the config")
    } else {
        Failure::unsent(format!("the username or password is wrong; {fix}"))
    }
}

async fn reach<T>(spec: &RedisSpec, stream: impl Future<Output = io::Result<T>>) -> Result<T> {
    let stream = timeout(spec.background_timeout(), stream).await;
    stream.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).map_err(|error| {
        Failure::unsent(format!("cannot connect: {error}; check that Redis runs at this address"))
    })
}

async fn tcp(spec: &RedisSpec, host: &str, port: u16) -> Result<TcpStream> {
    let connected = async {
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true).map(|()| stream)
    };
    reach(spec, connected).await
}

/// The names of which the server's certificate must have one. Clusters and sentinels usually
/// announce IP addresses, which certificates rarely have, so the names in the URLs serve too.
fn certificate_names(spec: &RedisSpec, tls: &Tls, server: &Server) -> Vec<ServerName<'static>> {
    if let Some(name) = &tls.server_name {
        return vec![name.clone()];
    }
    let is_announced = spec.urls.iter().all(|url| url.address != server.address);
    let seeds = spec.urls.iter().filter(|_| is_announced).filter_map(|url| url.address.host());
    let hosts = server.hostname.as_deref().into_iter().chain(server.address.host()).chain(seeds);
    let mut names = Vec::new();
    for name in hosts.filter_map(|host| ServerName::try_from(host.to_owned()).ok()) {
        if names.len() < MAX_NAMES && !names.contains(&name) {
            names.push(name);
        }
    }
    names
}

async fn handshake(
    spec: &RedisSpec,
    tls: &Tls,
    (host, port): (&str, u16),
    names: Vec<ServerName<'static>>,
) -> Result<TlsStream<TcpStream>> {
    const NO_TLS: &str = "write redis:// if this port has no TLS";
    let mut text = "its host is not a name that a certificate can have; add `server_name`".into();
    for name in names {
        let stream = tls.connector.connect(name, tcp(spec, host, port).await?);
        let error = match timeout(spec.background_timeout(), stream).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => error,
            Err(_) => io::ErrorKind::TimedOut.into(),
        };
        let (fix, try_next) = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {
                ("set `server_name` to a name that the certificate has", true)
            }
            Some(InvalidCertificate(UnknownIssuer)) => {
                ("name the authority that signed the certificate in `ca FILE`", false)
            }
            Some(InvalidCertificate(_)) => ("check the certificate's dates, and `ca`", false),
            Some(AlertReceived(_)) => (client_cert_fix(tls), false),
            _ => (NO_TLS, false),
        };
        text = format!("the TLS handshake failed: {error}; {fix}");
        if !try_next {
            break;
        }
    }
    Err(Failure::unsent(text))
}

fn client_cert_fix(tls: &Tls) -> &'static str {
    match tls.client_digest {
        Some(_) => "check that Redis's `tls-ca-cert-file` has the authority of `client_cert`",
        None => "add `client_cert CERT KEY` if Redis has `tls-auth-clients yes`",
    }
}
