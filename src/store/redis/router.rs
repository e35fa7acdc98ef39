//! Finds the server for a key, and sends a call there.
//!
//! The crate's cluster client sends a command again after a broken connection, which could charge
//! twice. Here a call is repeated only when Redis has said that it did not run it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use redis::{Cmd, RedisError, RedisResult, Value};
use tokio::time::{Instant, timeout_at};

use super::node::{Node, RedisConn, timed_out, within};
use super::spec::Address;
use super::{Login, Mode, RedisSpec, Url};

const HASH_SLOTS: u16 = 16_384;
const MAX_ATTEMPTS: usize = 5;
const MIGRATION_PAUSE: Duration = Duration::from_millis(5);
const MAX_NODES: usize = 1024;

/// The servers of one store, and which hash slots each has.
pub(super) struct Router {
    pub spec: RedisSpec,
    nodes: RefCell<HashMap<Address, Rc<Node>>>,
    /// In order of hash slot.
    owners: RefCell<Vec<Shard<Rc<Node>>>>,
    /// The sentinel or node that last said where the data is.
    discovery_node: RefCell<Option<(RedisConn, Address)>>,
    next_discovery_node: Cell<usize>,
    /// Set when an error or a redirection suggests that the topology has changed.
    pub is_stale: Cell<bool>,
}

/// A range of hash slots, and the server that has them. Outside a cluster the only one is 0.
struct Shard<Server> {
    first: u16,
    last: u16,
    server: Server,
}

/// The key's hash slot in a cluster, and otherwise 0.
pub fn hash_slot(mode: &Mode, key: &str) -> u16 {
    if *mode != Mode::Cluster {
        return 0;
    }
    let tag = key.split_once('{').and_then(|(_, after)| after.split_once('}')).map(|(tag, _)| tag);
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    crc16::State::<crc16::XMODEM>::calculate(hashed.as_bytes()) % HASH_SLOTS
}

impl Router {
    /// A router that knows no servers until [`Router::discover`] has run.
    pub fn new(spec: RedisSpec) -> Self {
        let (nodes, owners, discovery_node, next_discovery_node) = Default::default();
        Self { spec, nodes, owners, discovery_node, next_discovery_node, is_stale: Cell::new(true) }
    }

    /// Every known server.
    pub fn nodes(&self) -> Vec<Rc<Node>> {
        self.nodes.borrow().values().cloned().collect()
    }

    /// The server that has `key`.
    pub fn owner(&self, key: &str) -> RedisResult<Rc<Node>> {
        let (hash_slot, owners) = (hash_slot(&self.spec.mode, key), self.owners.borrow());
        match owners.get(owners.partition_point(|shard| shard.last < hash_slot)) {
            Some(shard) if shard.first <= hash_slot => Ok(shard.server.clone()),
            _ => Err(io::Error::other("no server is known for this key").into()),
        }
    }

    /// Sends a command, following redirections. `command` is told whether to include the script.
    pub async fn call(
        &self,
        first: Rc<Node>,
        command: impl Fn(bool) -> Cmd,
        deadline: Instant,
    ) -> RedisResult<Value> {
        let (mut node, mut with_source, mut asking) = (first.clone(), false, false);
        let mut attempts = 0;
        while attempts < MAX_ATTEMPTS {
            attempts += 1;
            let error = match node.call(command(with_source), asking, deadline).await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            match (error.code(), self.redirection(&node, &error)) {
                (Some("NOSCRIPT"), _) => with_source = true,
                // The call's keys are on both sides of a hash slot that is being moved.
                (Some("TRYAGAIN"), _) if Instant::now() + MIGRATION_PAUSE < deadline => {
                    tokio::time::sleep(MIGRATION_PAUSE).await;
                    (node, asking, attempts) = (first.clone(), false, 0);
                }
                (code, Some(target)) => {
                    asking = code == Some("ASK");
                    self.is_stale.set(self.is_stale.get() || !asking);
                    let connected = timeout_at(deadline, self.connected(target)).await;
                    node = connected.map_err(|_| timed_out())?;
                }
                _ => {
                    self.is_stale.set(true);
                    return Err(error);
                }
            }
        }
        Err(io::Error::other("too many redirections").into())
    }

    /// Learns which servers have the data. If that fails, the known ones stay in use.
    pub async fn discover(&self) -> RedisResult<()> {
        let only = |server| Shard { first: 0, last: 0, server };
        let shards = match &self.spec.mode {
            Mode::Single => {
                self.spec.urls.iter().take(1).map(|url| only(url.address.clone())).collect()
            }
            Mode::Cluster => {
                self.query_discovery_nodes(redis::cmd("CLUSTER").arg("SLOTS"), read_shards).await?
            }
            Mode::Sentinel { master } => {
                let read = |value| {
                    let (host, port) = redis::from_redis_value(value).ok()?;
                    Some(vec![only(Address::Tcp(host, port))])
                };
                let mut command = redis::cmd("SENTINEL");
                self.query_discovery_nodes(command.arg("GET-MASTER-ADDR-BY-NAME").arg(master), read)
                    .await?
            }
        };
        let with_node =
            |Shard { first, last, server }| Shard { first, last, server: self.node(server) };
        let mut owners: Vec<_> = shards.into_iter().map(with_node).collect();
        owners.sort_by_key(|shard| shard.first);
        let is_owner = |node: &Rc<Node>| owners.iter().any(|it| Rc::ptr_eq(node, &it.server));
        self.nodes.borrow_mut().retain(|_, node| is_owner(node));
        self.owners.replace(owners);
        self.is_stale.set(false);
        Ok(())
    }

    async fn query_discovery_nodes(
        &self,
        command: &Cmd,
        read: impl Fn(Value) -> Option<Vec<Shard<Address>>>,
    ) -> RedisResult<Vec<Shard<Address>>> {
        let mut candidates = self.spec.urls.clone();
        if self.spec.mode == Mode::Cluster {
            let known = self.nodes().into_iter().filter(|node| node.is_connected());
            let url = |address| Url { address, is_tls: false, login: Login::default() };
            candidates.splice(..0, known.map(|node| url(node.address.clone())));
        }
        let mut failure = timed_out();
        // One more than there are, since the first try may be on a connection that has died.
        for _ in 0..=candidates.len() {
            let url = &candidates[self.next_discovery_node.get() % candidates.len()];
            let attempt = async {
                let (conn, source) = match self.discovery_node.take() {
                    Some(discovery_node) => discovery_node,
                    None => (self.open_discovery_node(url).await?, url.address.clone()),
                };
                let reply = conn.query(command, self.spec.background_timeout() / 2).await?;
                let unknown = || io::Error::other("it knows no such master, or no hash slots");
                let mut shards = read(reply).ok_or_else(unknown)?;
                shards.iter_mut().for_each(|shard| fill_in_host(&mut shard.server, &source));
                self.discovery_node.replace(Some((conn, source)));
                Ok(shards)
            };
            match within(self.spec.background_timeout(), attempt).await {
                Ok(shards) => return Ok(shards),
                Err(error) => {
                    failure = io::Error::other(format!("{}: {error}", url.address)).into()
                }
            }
            self.next_discovery_node.update(|index| index + 1);
        }
        Err(failure)
    }

    async fn open_discovery_node(&self, url: &Url) -> RedisResult<RedisConn> {
        let open = async |login| RedisConn::open(&self.spec, &url.address, &login).await;
        if self.spec.mode == Mode::Cluster {
            return open(self.spec.login.clone()).await;
        }
        // The URL's password may be meant for the master alone.
        match open(Login { database: 0, ..url.login.clone() }).await {
            Err(error) if !error.is_io_error() => open(Login::default()).await,
            opened => opened,
        }
    }

    fn redirection(&self, from: &Node, error: &RedisError) -> Option<Address> {
        let may_follow = self.spec.mode == Mode::Cluster && self.nodes.borrow().len() < MAX_NODES;
        let (host, port) = error.redirect_node().filter(|_| may_follow)?.0.rsplit_once(':')?;
        let mut target = Address::Tcp(host.into(), port.parse().ok()?);
        fill_in_host(&mut target, &from.address);
        Some(target)
    }

    fn node(&self, address: Address) -> Rc<Node> {
        let mut nodes = self.nodes.borrow_mut();
        nodes.entry(address.clone()).or_insert_with(|| Rc::new(Node::new(address))).clone()
    }

    /// Waits for a connection to a new server, but not to one that is known to be down.
    async fn connected(&self, address: Address) -> Rc<Node> {
        let node = self.node(address);
        if !node.is_connected() && node.last_error.borrow().is_none() {
            start_connecting(&node, &self.spec);
            while node.is_connecting.get() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
        node
    }
}

pub(super) fn start_connecting(node: &Rc<Node>, spec: &RedisSpec) {
    if !node.is_connected() && !node.is_connecting.replace(true) {
        let (node, spec) = (node.clone(), spec.clone());
        tokio::task::spawn_local(async move { node.connect(&spec).await });
    }
}

/// A cluster node leaves out the host of an address when it is the same as its own.
fn fill_in_host(address: &mut Address, source: &Address) {
    if let (Address::Tcp(host, _), Address::Tcp(own, _)) = (address, source)
        && host.is_empty()
    {
        host.clone_from(own);
    }
}

fn read_shards(value: Value) -> Option<Vec<Shard<Address>>> {
    let range = |range: &Value| {
        let [first, last, Value::Array(master), ..] = range.as_sequence()? else { return None };
        let number = |value| redis::from_redis_value_ref::<u16>(value).ok();
        let host: Option<String> = redis::from_redis_value_ref(master.first()?).ok()?;
        let server = Address::Tcp(host.unwrap_or_default(), number(master.get(1)?)?);
        Some(Shard { first: number(first)?, last: number(last)?, server })
    };
    let ranges: Vec<_> =
        value.as_sequence()?.iter().take(HASH_SLOTS.into()).map(range).collect::<Option<_>>()?;
    Some(ranges).filter(|ranges| !ranges.is_empty())
}
