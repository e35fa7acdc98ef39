//! Asks sentinels or cluster nodes which servers have the data.
//!
//! One of them, the source, is asked for as long as it replies. A source that is cut off from its
//! peers goes on replying with what it last knew, so its view is compared with the others'.

use std::collections::HashMap;
use std::rc::Rc;

use redis::{InfoDict, Value};

use super::connection::{RedisConn, Server};
use super::failure::{Failure, Result};
use super::router::{HASH_SLOTS, MAX_NODES, Shard};
use super::spec::Address;
use super::{Mode, RedisSpec};

/// How many servers' failures one message names.
const MAX_CAUSES: usize = 3;

pub(super) struct Discovery {
    spec: Rc<RedisSpec>,
    source: Option<Source>,
    /// The cluster's masters and replicas, as the source last listed them.
    peers: Vec<Server>,
    shards: Vec<Shard<Server>>,
    turn: usize,
}

struct Source {
    conn: RedisConn,
    address: Address,
}

/// What one server says.
struct View {
    shards: Vec<Shard<Server>>,
    peers: Vec<Server>,
}

impl Discovery {
    pub fn new(spec: Rc<RedisSpec>) -> Self {
        Self { spec, source: None, peers: Vec::new(), shards: Vec::new(), turn: 0 }
    }

    /// Asks the source, or if that fails, each other server until one replies.
    pub async fn ask(&mut self) -> Result<Vec<Shard<Server>>> {
        if self.spec.mode == Mode::Single {
            return Ok(self
                .spec
                .urls
                .iter()
                .take(1)
                .map(|url| only(url.address.clone()))
                .collect());
        }
        if let Some(source) = self.source.take()
            && let Ok(view) = source.view(&self.spec.mode).await
        {
            return Ok(self.adopt(source, view));
        }
        let (candidates, mut causes) = (self.candidates(), Vec::new());
        for _ in 0..candidates.len() {
            match self.ask_next(&candidates).await {
                Ok((source, view)) => return Ok(self.adopt(source, view)),
                Err(failure) if causes.len() < MAX_CAUSES => causes.push(failure.to_string()),
                Err(_) => {}
            }
        }
        let asked = if self.spec.mode == Mode::Cluster { "cluster node" } else { "sentinel" };
        Err(Failure::unsent(format!("no {asked} names a master: {}", causes.join(". "))))
    }

    /// Asks one other server, and makes it the source if its view is newer. If the epochs do not
    /// tell, a different view is worth trying only while calls fail.
    pub async fn ask_another(&mut self, calls_fail: bool) -> Option<Vec<Shard<Server>>> {
        let (mut others, current) = (self.candidates(), self.source.as_ref()?);
        others.retain(|server| server.address != current.address);
        let (other, view) = self.ask_next(&others).await.ok()?;
        if view.shards == self.shards {
            return None;
        }
        let mode = &self.spec.mode;
        let is_better = match (other.epoch(mode).await, self.source.as_ref()?.epoch(mode).await) {
            (Some(theirs), Some(ours)) if theirs != ours => theirs > ours,
            _ => calls_fail,
        };
        is_better.then(|| self.adopt(other, view))
    }

    fn candidates(&self) -> Vec<Server> {
        let seeds = self.spec.urls.iter().map(|url| Server::from(url.address.clone()));
        let is_new = |seed: &Server| self.peers.iter().all(|peer| peer.address != seed.address);
        seeds.filter(is_new).chain(self.peers.iter().cloned()).collect()
    }

    async fn ask_next(&mut self, servers: &[Server]) -> Result<(Source, View)> {
        let server = servers.get(self.turn % servers.len().max(1));
        let server = server.ok_or_else(|| Failure::unsent("there is no other server to ask"))?;
        self.turn = self.turn.wrapping_add(1);
        let asked: Result<_> = async {
            let conn = match self.spec.mode {
                Mode::Sentinel { .. } => RedisConn::open_sentinel(&self.spec, server).await?,
                _ => RedisConn::open(&self.spec, server).await?,
            };
            let source = Source { conn, address: server.address.clone() };
            let view = source.view(&self.spec.mode).await?;
            Ok((source, view))
        }
        .await;
        asked.map_err(|failure| failure.at(&server.address))
    }

    fn adopt(&mut self, source: Source, view: View) -> Vec<Shard<Server>> {
        (self.source, self.peers, self.shards) = (Some(source), view.peers, view.shards);
        self.shards.clone()
    }
}

impl Source {
    async fn view(&self, mode: &Mode) -> Result<View> {
        let Mode::Sentinel { master } = mode else {
            let reply = self.conn.query(redis::cmd("CLUSTER").arg("SLOTS")).await?;
            let none = "it knows no hash slots; create the cluster, or name one of its nodes";
            return read_slots(&reply, &self.address).ok_or_else(|| Failure::unsent(none));
        };
        let mut command = redis::cmd("SENTINEL");
        let reply = self.conn.query(command.arg("GET-MASTER-ADDR-BY-NAME").arg(master)).await?;
        let unknown = "it knows no master of this name; use a name that `SENTINEL MASTERS` lists";
        let (host, port) = redis::from_redis_value(reply).map_err(|_| Failure::unsent(unknown))?;
        Ok(View { shards: vec![only(Address::Tcp(host, port))], peers: Vec::new() })
    }

    /// A number that each failover raises. `None` if the ACL user may not ask.
    async fn epoch(&self, mode: &Mode) -> Option<u64> {
        let Mode::Sentinel { master } = mode else {
            let reply = self.conn.query(redis::cmd("CLUSTER").arg("INFO")).await.ok()?;
            let info: InfoDict = redis::from_redis_value(reply).ok()?;
            let is_up = info.get::<String>("cluster_state")? == "ok";
            return if is_up { info.get("cluster_current_epoch") } else { Some(0) };
        };
        let reply = self.conn.query(redis::cmd("SENTINEL").arg("MASTER").arg(master)).await.ok()?;
        let fields: HashMap<String, String> = redis::from_redis_value(reply).ok()?;
        fields.get("config-epoch")?.parse().ok()
    }
}

/// The address of an endpoint that the node at `source` names. An empty host means the one by
/// which that node was reached. `?` is a node that was to announce a hostname and has none.
pub(super) fn endpoint(host: &str, port: u16, source: &Address) -> Option<Address> {
    let host = match host {
        "" => source.host()?,
        "?" => return None,
        host => host,
    };
    Some(Address::Tcp(host.into(), port))
}

fn only(address: Address) -> Shard<Server> {
    Shard { first: 0, last: 0, server: address.into() }
}

/// Leaves out a range that it cannot read, so that the other ranges work.
fn read_slots(reply: &Value, source: &Address) -> Option<View> {
    let (mut shards, mut peers) = (Vec::new(), Vec::new());
    for range in reply.as_sequence()?.iter().take(HASH_SLOTS.into()) {
        let Some([first, last, nodes @ ..]) = range.as_sequence() else { continue };
        for (index, node) in nodes.iter().enumerate() {
            let Some(server) = read_node(node, source) else { continue };
            if !peers.contains(&server) && peers.len() < MAX_NODES {
                peers.push(server.clone());
            }
            if let (0, Some(first), Some(last)) = (index, number(first), number(last)) {
                shards.push(Shard { first, last, server });
            }
        }
    }
    shards.sort_by_key(|shard| shard.first);
    (!shards.is_empty()).then_some(View { shards, peers })
}

/// A node is its endpoint, its port, its id and, from Redis 7, a map of its other names.
fn read_node(node: &Value, source: &Address) -> Option<Server> {
    let [host, port, rest @ ..] = node.as_sequence()? else { return None };
    let host: Option<String> = redis::from_redis_value_ref(host).ok()?;
    let names = rest.get(1).and_then(|names| redis::from_redis_value_ref(names).ok());
    let mut names: HashMap<String, String> = names.unwrap_or_default();
    let address = endpoint(&host.unwrap_or_default(), number(port)?, source)
        .or_else(|| endpoint(names.get("ip")?, number(port)?, source))?;
    Some(Server { address, hostname: names.remove("hostname") })
}

fn number(value: &Value) -> Option<u16> {
    redis::from_redis_value_ref(value).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(text: &str) -> Value {
        Value::BulkString(text.into())
    }

    /// The master that a node at `seed` means by this endpoint and these other names.
    fn master(endpoint: Value, names: &[&str]) -> Option<String> {
        let names = Value::Array(names.iter().copied().map(text).collect());
        let node = Value::Array(vec![endpoint, Value::Int(7000), text("id"), names]);
        let reply = Value::Array(vec![Value::Array(vec![Value::Int(0), Value::Int(9), node])]);
        let view = read_slots(&reply, &Address::Tcp("seed".into(), 1))?;
        Some(view.shards[0].server.address.to_string())
    }

    #[test]
    fn an_empty_or_null_endpoint_is_the_host_that_was_asked() {
        assert_eq!(master(text(""), &[]).unwrap(), "seed:7000");
        assert_eq!(master(Value::Nil, &["ip", "192.0.2.1"]).unwrap(), "seed:7000");
    }

    #[test]
    fn a_node_that_lacks_its_hostname_is_reached_by_its_address() {
        assert_eq!(master(text("?"), &["ip", "192.0.2.1"]).unwrap(), "192.0.2.1:7000");
        assert_eq!(master(text("?"), &[]), None);
    }
}
