//! `tidegate lookup`, `reset`, `ban` and `unban`

use clap::Args;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::Error;
use super::common::{Client, text};
use crate::rules::describe;
use crate::time::Micros;

#[derive(Args)]
pub struct OneKey {
    /// The rule's name, as `tidegate status` shows it
    rule: String,
    /// An address, a header's value, a caller's name or jwt:SUBJECT; one for each part of a joined key
    #[arg(required = true)]
    key: Vec<String>,
    /// KEY is a hash, as logs and `tidegate status` show it
    #[arg(long)]
    hash: bool,
    /// Which variable of `key A or B` the value is of
    #[arg(long, value_name = "VARIABLE", conflicts_with = "hash")]
    variable: Option<String>,
    /// The caller's tier, where the key does not say
    #[arg(long)]
    tier: Option<String>,
    #[command(flatten)]
    client: Client,
}

#[derive(Args)]
pub struct Ban {
    /// How long [default: the rule's own ban, or 1h]
    #[arg(long = "for", value_name = "DURATION")]
    pub duration: Option<String>,
    #[command(flatten)]
    pub key: OneKey,
}

impl OneKey {
    pub fn execute(self, action: &str, duration: Option<String>) -> Result<(), Error> {
        let mut body =
            json!({ "variable": self.variable, "tier": self.tier, "duration": duration });
        match self.hash {
            true => body["hash"] = self.key.join(" ").into(),
            false => body["key"] = self.key.into(),
        }
        let path =
            format!("/api/rules/{}/{action}", utf8_percent_encode(&self.rule, NON_ALPHANUMERIC));
        self.client.report(&path, Some(body), rate_limit_headers).map(drop)
    }
}

fn rate_limit_headers(report: &Value) -> Vec<String> {
    let time = |name| {
        report[name]
            .as_u64()
            .filter(|seconds| *seconds > 0)
            .map(|seconds| describe::roughly(Micros::from_secs(seconds)))
    };
    let plan = report["plan"].as_str().map(|plan| format!(" ({plan})")).unwrap_or_default();
    let usage = match report["unlimited"] == true {
        true => "unlimited".into(),
        false => format!(
            "{} used, {} of {} remaining",
            report["used"], report["remaining"], report["capacity"]
        ),
    };
    let more = [
        time("banned_seconds").map(|time| format!("  banned for {time}")),
        time("retry_after").map(|time| format!("  refused for the next {time}")),
        time("reset_seconds").map(|time| format!("  full again in {time}")),
    ];
    let first = format!("{}, key {}{plan}: {usage}", text(&report["rule"]), text(&report["hash"]));
    [first].into_iter().chain(more.into_iter().flatten()).collect()
}
