//! Why a call or a connection failed, in words that name the cause and the fix.

use std::fmt;

use redis::{ErrorKind, RedisError};

use super::spec::Address;
use super::{Mode, RedisSpec};

/// How much of a server's own words is quoted.
const MAX_QUOTED_CHARS: usize = 200;
/// How each version words a script's lack of an ACL right. Their code is a plain `ERR`.
const DENIED_IN_SCRIPT: [&str; 2] = ["The user executing the script", "ACL failure in script"];

pub(super) const ADD_CLUSTER: &str = "it is a node of a Redis Cluster, so add `cluster`";

pub(super) type Result<T> = std::result::Result<T, Failure>;

/// A failure whose text is safe to log: it holds no password and no hash key.
#[derive(Clone)]
pub(super) struct Failure {
    pub kind: Kind,
    pub server: Option<Address>,
    text: String,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Kind {
    Unsent,
    TimedOut,
    /// The connection broke, or the reply made no sense.
    Broken,
    /// Redis replied with an error. `target` is the `HOST:PORT` of a redirection.
    Refused {
        code: String,
        target: Option<String>,
    },
}

impl Failure {
    pub fn new(kind: Kind, text: impl Into<String>) -> Self {
        Self { kind, server: None, text: text.into() }
    }

    pub fn unsent(text: impl Into<String>) -> Self {
        Self::new(Kind::Unsent, text)
    }

    pub fn timed_out() -> Self {
        Self::new(Kind::TimedOut, "no reply in time")
    }

    pub fn from_redis(error: &RedisError, spec: &RedisSpec) -> Self {
        let Some(code) = error.code() else {
            // A parser's error quotes the reply, which could be an echo of the password.
            return match error.kind() {
                ErrorKind::Io => Self::new(Kind::Broken, format!("the connection broke: {error}")),
                _ => Self::new(Kind::Broken, "the reply is not in Redis's protocol"),
            };
        };
        // The error for an unknown command goes on to quote its arguments.
        let detail = error.detail().unwrap_or_default().split(", with args").next();
        let detail = detail.unwrap_or_default();
        // Redis 6 wraps the error of a command in a script.
        let wrapped =
            ["READONLY", "OOM"].into_iter().find(|it| detail.contains(&format!("-{it} ")));
        let is_denied = DENIED_IN_SCRIPT.iter().any(|words| detail.contains(words));
        let code = if is_denied { "NOPERM" } else { wrapped.unwrap_or(code) };

        let said = format!("{code} {detail}");
        let said: String = said.trim_end_matches('.').chars().take(MAX_QUOTED_CHARS).collect();
        let text = match fix(code, detail, spec) {
            Some(fix) => format!("{said}; {fix}"),
            None => said,
        };
        let target = error.redirect_node().map(|(target, _)| target.into());
        Self::new(Kind::Refused { code: code.into(), target }, text)
    }

    /// Names the server that failed.
    pub fn at(self, server: &Address) -> Self {
        Self { server: Some(server.clone()), ..self }
    }

    /// The same cause, for a call that is held back because of it.
    pub fn held_back(&self) -> Self {
        Self { kind: Kind::Unsent, ..self.clone() }
    }

    /// The first word of Redis's error reply.
    pub fn code(&self) -> Option<&str> {
        match &self.kind {
            Kind::Refused { code, .. } => Some(code),
            _ => None,
        }
    }

    pub fn may_have_run(&self) -> bool {
        matches!(self.kind, Kind::TimedOut | Kind::Broken)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.server {
            Some(server) => write!(f, "{server}: {}", self.text),
            None => f.write_str(&self.text),
        }
    }
}

fn fix(code: &str, detail: &str, spec: &RedisSpec) -> Option<&'static str> {
    Some(match code {
        "NOPERM" => "give the ACL user the commands and keys that docs/redis.md lists",
        "MOVED" | "ASK" | "CROSSSLOT" if spec.mode != Mode::Cluster => ADD_CLUSTER,
        "READONLY" | "MASTERDOWN" if spec.mode == Mode::Single => {
            "it is a replica, so name the master, or name the sentinels and add `sentinel MASTER`"
        }
        "OOM" => "raise Redis's `maxmemory`",
        "ERR" if detail.contains("cluster support disabled") => "remove `cluster`",
        "ERR" if detail.contains("DB index") => "lower the database's number in the URL",
        _ => return None,
    })
}
