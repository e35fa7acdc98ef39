//! `tidegate explain`

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;

use clap::Args;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use serde_json::{Value, json};

use super::common::{Additions, items, json_for_a_terminal, printable, text};
use super::{Error, block_on};
use crate::config::{Config, Origin, Source};
use crate::request::{BadRequest, RequestInfo};
use crate::routing::{Claim, Described, Peer, PeerTls, Route, describe_action, describe_request};
use crate::rules::{Rule, describe};
use crate::store::HashKey;

#[derive(Args)]
pub struct Explain {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// The request's method
    #[arg(short = 'X', long, default_value = "GET")]
    method: Method,
    /// A header, like 'X-Api-Key: abc'
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = header)]
    headers: Vec<(HeaderName, HeaderValue)>,
    /// The address that the connection comes from
    #[arg(long, value_name = "IP", default_value = "192.0.2.1")]
    from: IpAddr,
    /// A name in the client's verified certificate
    #[arg(long, value_name = "NAME")]
    client_name: Vec<String>,
    #[command(flatten)]
    additions: Additions,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Like http://shop.example/login. Nothing is sent to it
    #[arg(value_parser = url)]
    url: Uri,
}

impl Explain {
    pub fn execute(self) -> Result<(), Error> {
        let source = Source {
            origin: Origin::File(self.config.clone()),
            flags: self.additions.clone().into(),
        };
        let config = source.load().map_err(Error::Config)?;
        if let Some(jwt) = &config.callers.jwt {
            block_on(async {
                jwt.start(None).await;
                Ok(())
            })?;
            if let Some(cause) = jwt.last_error() {
                writeln!(
                    io::stderr(),
                    "tidegate: the JWKS cannot be fetched, so no token is valid: {cause}"
                )?;
            }
        }
        let mut report = json!({ "host": null, "locations": [], "applies": [], "skipped": [], "action": null, "error": null });
        if let Err(cause) = self.investigate(&config, &mut report) {
            (report["applies"], report["skipped"]) = (json!([]), json!([]));
            report["error"] = format!("refused before any rule is charged: {cause}").into();
        }
        let lines = if self.json { vec![json_for_a_terminal(&report)] } else { in_words(&report) };
        Ok(lines.iter().try_for_each(|line| writeln!(io::stdout(), "{line}"))?)
    }

    /// The server's own steps, up to the point of charging.
    fn investigate(&self, config: &Config, report: &mut Value) -> Result<(), BadRequest> {
        let (mut head, content_length) = self.head();
        let client = config.settings.client_address(self.from.to_canonical(), &head.headers);
        report["client"] = client.to_string().into();
        let peer = Peer { client, tls: PeerTls::Assumed(&self.client_name) };
        let is_tls = self.url.scheme_str() == Some("https");
        let find_host = |name: &str| {
            config.tree.host(config.listener_for(name, self.url.port_u16(), is_tls)?, name)
        };
        let described =
            describe_request(&mut head, content_length, peer, &config.callers, find_host);
        if matches!(described, Err(BadRequest::NoHost)) {
            report["error"] =
                "no host is served under this name and port (404, if the port is open)".into();
            return Ok(());
        }
        let Described { info, route, .. } = described?;
        let paths = route.matches.iter().skip(1).map(|matched| route.scope(*matched).path.as_str());
        report["host"] = route.host.selectors.join(", ").into();
        report["locations"] = paths.collect();
        report["action"] = route
            .action()
            .map_or("gets 404".into(), |action| describe_action(action, &config.balancers))
            .into();
        if content_length.is_some_and(|length| length > route.max_body_size(&info.path)) {
            report["error"] = "its body is larger than max_body_size, so it gets 413".into();
            return Ok(());
        }
        (report["applies"], report["skipped"]) = rules(config, &route, &info)?;
        Ok(())
    }

    fn head(&self) -> (Parts, Option<u64>) {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = self.method.clone();
        head.uri = self.url.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
        head.headers.extend(self.headers.iter().cloned());
        if let Some(host) = self
            .url
            .authority()
            .and_then(|authority| HeaderValue::from_str(authority.as_str()).ok())
        {
            head.headers.entry(HOST).or_insert(host);
        }
        let length =
            head.headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        let length = (!head.headers.contains_key(TRANSFER_ENCODING)).then_some(length.unwrap_or(0));
        (head, length)
    }
}

/// Those that apply, and the host's others.
fn rules(config: &Config, route: &Route, info: &RequestInfo) -> Result<(Value, Value), BadRequest> {
    let all = &config.tree.rules;
    let (mut applies, mut skipped, mut seen) = (Vec::new(), Vec::new(), Vec::new());
    let skip = |rule: &Rule, reason: String| json!({ "name": rule.name, "place": rule.place, "reason": reason });
    config.tree.claims(
        route,
        info,
        |_| HashKey([0; 16]),
        |index, claim| {
            seen.push(index);
            match claim {
                Ok(claim) => applies.push(describe(&all[index], claim, info)),
                Err(reason) => skipped.push(skip(&all[index], reason.to_string())),
            }
        },
    )?;
    for scope in &route.host.scopes {
        let elsewhere = scope.rules.iter().filter(|index| !seen.contains(index));
        skipped.extend(elsewhere.map(|index| {
            skip(&all[*index], format!("the path is not in its location, {}", scope.path))
        }));
    }
    Ok((applies.into(), skipped.into()))
}

fn describe(rule: &Rule, claim: Claim, info: &RequestInfo) -> Value {
    let plan = &rule.policy.plans.all[claim.plan as usize];
    json!({
        "name": rule.name,
        "place": rule.place,
        "key": rule.policy.key.reveal(info, claim.interpretation),
        "key_is": describe::key_variables(&rule.policy.key),
        "tier": info.identity().ok().map(|identity| identity.tier()),
        "plan": Some(&plan.label).filter(|label| !label.is_empty()),
        "limit": describe::plan(plan.limit.as_ref()),
        "cost": claim.cost,
        "dry_run": rule.policy.options.dry_run,
    })
}

fn in_words(report: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    let mut say = |label: &str, words: String| {
        lines.push(printable(format!("{label:<10}{words}").trim_end()))
    };
    say("client", text(&report["client"]));
    report["host"].as_str().into_iter().for_each(|host| say("host", host.into()));
    items(&report["locations"]).iter().for_each(|path| say("location", text(path)));
    for rule in items(&report["applies"]) {
        let plan = rule["plan"].as_str().map(|plan| format!(" ({plan})")).unwrap_or_default();
        say("", String::new());
        say(
            "applies",
            format!(
                "{} ({}){}",
                text(&rule["name"]),
                text(&rule["place"]),
                if rule["dry_run"] == true { ", as a dry run" } else { "" }
            ),
        );
        say("  key", format!("{} ({})", text(&rule["key"]), text(&rule["key_is"])));
        say("  tier", text(&rule["tier"]));
        say("  limit", text(&rule["limit"]) + &plan);
        say("  cost", text(&rule["cost"]));
    }
    say("", String::new());
    for rule in items(&report["skipped"]) {
        say(
            "skipped",
            format!(
                "{} ({}): {}",
                text(&rule["name"]),
                text(&rule["place"]),
                text(&rule["reason"])
            ),
        );
    }
    say(
        "outcome",
        report["error"]
            .as_str()
            .map_or_else(|| format!("if admitted, {}", text(&report["action"])), Into::into),
    );
    lines
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let parsed = text.split_once(':').and_then(|(name, value)| {
        Some((name.parse().ok()?, HeaderValue::from_bytes(value.trim().as_bytes()).ok()?))
    });
    parsed.ok_or("write it like 'X-Api-Key: abc'")
}

fn url(text: &str) -> Result<Uri, &'static str> {
    let whole = match text {
        _ if text.starts_with('/') => format!("http://localhost{text}"),
        _ if text.contains("://") => text.into(),
        _ => format!("http://{text}"),
    };
    whole
        .parse()
        .map_err(|_| "write it like http://shop.example/login, with odd characters percent-encoded")
}
