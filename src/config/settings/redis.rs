//! The `redis` setting, and a rule's `store`.

use std::time::Duration;

use rustls::pki_types::ServerName;

use crate::config::pem;
use crate::config::reader::{Block, Directive, did_you_mean};
use crate::config::values::Value;
use crate::store::redis::{Login, Mode, OnFailure, RedisSpec, Tls, Url};

const DEFAULT_NAME: &str = "redis";
/// Each has a thread of its own.
const MAX_STORES: usize = 64;

/// A `redis` line. It has no spec if its URL is empty, which means memory.
#[derive(Clone)]
pub struct Store {
    pub name: String,
    /// Its name as an error may quote it.
    suggestion: Option<String>,
    pub spec: Option<RedisSpec>,
}

/// Reads every `redis` setting, in the order of the file.
pub fn read(settings: &Block) -> Vec<Store> {
    let mut stores = Vec::<Store>::new();
    for directive in settings.all("redis") {
        if stores.len() == MAX_STORES {
            let message = format!("there are more than {MAX_STORES} `redis` settings");
            directive.error::<()>(message, "let rules share one");
            break;
        }
        let store = directive.block(store);
        if stores.iter().any(|other| other.name == store.name) {
            directive.error::<()>("two stores have the same name", "give each a `name`");
        }
        stores.push(store);
    }
    stores
}

/// The index of a rule's store, or `None` for memory. By default it is the first.
pub fn chosen(rule: &Block, stores: &[Store]) -> Option<usize> {
    let index = match rule.value("store memory") {
        None => 0,
        Some(name) if name.is("memory") => return None,
        Some(name) if name.is(DEFAULT_NAME) && stores.len() == 1 => 0,
        Some(name) => stores.iter().position(|store| store.name == name.text()).or_else(|| {
            let known = stores.iter().filter_map(|store| store.suggestion.as_deref());
            let add = "add a `redis URL` of that name to the settings, or write `store memory`";
            let fix = did_you_mean(name.text(), known).unwrap_or(add.into());
            name.error(format!("there is no Redis named {}", name.shown()), fix)
        })?,
    };
    stores.get(index)?.spec.as_ref().map(|_| index)
}

fn store(block: &Block) -> Store {
    let directive = block.owner;
    let name = block.value("name sessions").and_then(|name| match name.text() {
        "" | "memory" | "state_file" => {
            name.error("a Redis cannot have this name", "choose another")
        }
        _ => Some(name),
    });
    let suggestion = name.map_or(Some(DEFAULT_NAME), Value::quotable).map(Into::into);
    let name = name.map_or(DEFAULT_NAME, Value::text).to_owned();
    let prefix = block.value("prefix tg").and_then(|prefix| match prefix.text() {
        text if text.is_empty() || text.contains(['{', '}']) => {
            prefix.is_not("a prefix", "use some text with no braces")
        }
        text => Some(text),
    });
    let text = |usage| {
        block.value(usage).map(|value| value.text().to_owned()).filter(|text| !text.is_empty())
    };
    let (secret, username, password) = (
        text("secret {{env.REDIS_SECRET}}"),
        text("username tidegate"),
        text("password {{env.REDIS_PASSWORD}}"),
    );
    let timeout = block.duration("timeout 50ms", Duration::from_millis(50));
    let policies =
        [("local", OnFailure::Local), ("allow", OnFailure::Allow), ("reject", OnFailure::Reject)];
    let on_failure = block.keyword("on_failure local", &policies);
    let (mode, ca) = (mode(block), block.value("ca ca.pem"));
    let (server_name, client_cert) =
        (block.value("server_name redis.internal"), block.one("client_cert"));

    let written = directive.list("redis redis://127.0.0.1:6379");
    // A list in one environment variable is still a list.
    let texts = written.iter().flat_map(|value| {
        value
            .text()
            .split([' ', ','])
            .filter(|text| !text.is_empty())
            .map(move |text| (value, text))
    });
    let urls: Option<Vec<_>> = texts
        .map(|(value, text)| Url::parse(text).or_else(|| value.error("this is not a Redis URL", "write it like redis://HOST:6379 or rediss://HOST:6380/0, and percent-encode a password")))
        .collect();
    let spec = urls.and_then(|urls| {
        let Some(first) = urls.first() else {
            directive.warn("the Redis URL is empty, so limits are kept in this process's memory and not shared", "set it to share them");
            return None;
        };
        let login = Login { username: username.or(first.login.username.clone()), password: password.or(first.login.password.clone()), ..first.login };
        check(directive, &urls, &mode, &login, secret.is_some())?;
        Some(RedisSpec {
            name: name.clone(),
            tls: tls(directive, first.is_tls, ca, server_name, client_cert),
            urls,
            mode,
            login,
            prefix: prefix.unwrap_or("tg").into(),
            secret,
            timeout,
            on_failure: on_failure.unwrap_or(OnFailure::Local),
        })
    });
    Store { name, suggestion, spec }
}

fn mode(block: &Block) -> Mode {
    match (block.flag("cluster"), block.value("sentinel mymaster")) {
        (true, Some(master)) => master
            .error("a Redis is a cluster or has sentinels, not both", "remove one")
            .unwrap_or(Mode::Cluster),
        (true, None) => Mode::Cluster,
        (false, Some(master)) => Mode::Sentinel { master: master.text().into() },
        (false, None) => Mode::Single,
    }
}

fn check(
    directive: Directive,
    urls: &[Url],
    mode: &Mode,
    login: &Login,
    has_secret: bool,
) -> Option<()> {
    if !has_secret {
        directive.warn("with no `secret`, the hash key is kept in Redis, so whoever reads Redis could recover addresses", "give every instance the same `secret`");
    }
    match mode {
        Mode::Single if urls.len() > 1 => directive
            .error("one server has one URL", "add `cluster` or `sentinel MASTER`, or keep one URL"),
        Mode::Cluster if login.database != 0 => {
            directive.error("a cluster has only database 0", "remove the number from the URL")
        }
        _ if urls.iter().any(|url| url.is_tls != urls[0].is_tls) => directive.error(
            "some of these URLs use TLS and some do not",
            "make them all redis:// or all rediss://",
        ),
        _ if login.username.is_some() && login.password.is_none() => {
            directive.error("a username needs a password", "add one")
        }
        _ => Some(()),
    }
}

fn tls(
    directive: Directive,
    is_tls: bool,
    ca: Option<Value>,
    server_name: Option<Value>,
    client_cert: Option<Directive>,
) -> Option<Tls> {
    let server_name = server_name.and_then(|name| {
        if !is_tls {
            return name.error("`server_name` is for a rediss:// URL", "remove it");
        }
        let fix = "write a name that Redis's certificate has, with no scheme, port or `*`";
        ServerName::try_from(name.text().to_owned())
            .ok()
            .or_else(|| name.is_not("a host name", fix))
    });
    let identity = client_cert.and_then(|directive| {
        if !is_tls {
            return directive.error("`client_cert` is for a rediss:// URL", "remove it");
        }
        let [chain, key] = directive.plain().exactly("client_cert client.pem client.key")?;
        pem::identity(directive, chain, key)
    });
    let trust = pem::trust(directive.name(), is_tls, ca)?;
    Some(Tls {
        client_digest: identity.as_ref().map(|identity| pem::digest(&identity.cert)),
        connector: identity.map_or_else(|| trust.connector(&[]), |it| trust.connector_as(it)),
        digest: pem::digest(trust.authorities()),
        server_name,
    })
}
