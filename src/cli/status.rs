//! `tidegate status`, `health` and `reload`

use serde_json::{Value, json};

use super::Error;
use super::common::{Client, items, text};

pub fn status(client: &Client) -> Result<(), Error> {
    client.report("/api/rules", None, overview).map(drop)
}

pub fn health(client: &Client) -> Result<(), Error> {
    let answer = client.report("/health", None, health_lines)?;
    if answer["status"] == "ok" || answer["status"] == "degraded" {
        Ok(())
    } else {
        Err(Error::Reported)
    }
}

pub fn reload(client: &Client) -> Result<(), Error> {
    let answer = client.report("/api/reload", Some(json!({})), reload_lines)?;
    if answer["ok"] == true { Ok(()) } else { Err(Error::Reported) }
}

fn health_lines(answer: &Value) -> Vec<String> {
    let reasons = items(&answer["reasons"]).iter().map(|reason| format!("  {}", text(reason)));
    [text(&answer["status"])].into_iter().chain(reasons).collect()
}

fn reload_lines(reload: &Value) -> Vec<String> {
    let outcome = if reload["ok"] == true {
        "reloaded"
    } else {
        "reload failed, so the old configuration goes on"
    };
    let problems = |kind: &'static str, list| {
        items(list).iter().map(move |problem| format!("  {kind}: {}", text(problem)))
    };
    [outcome.into()]
        .into_iter()
        .chain(problems("error", &reload["errors"]))
        .chain(problems("warning", &reload["warnings"]))
        .collect()
}

fn overview(answer: &Value) -> Vec<String> {
    let mut lines = health_lines(answer);
    let requests = &answer["requests"];
    lines.push(format!(
        "{} admitted, {} refused, {} connections open",
        requests["admitted"], requests["refused"], answer["connections"]
    ));
    for (kind, list, name) in [("upstream", "upstreams", "url"), ("store", "stores", "name")] {
        let state = |each: &Value| if each["up"] == true { "up" } else { "DOWN" };
        lines.extend(items(&answer[list]).iter().map(|each| {
            format!("{kind} {}: {}, {} errors", text(&each[name]), state(each), each["errors"])
        }));
    }
    if let reload @ Value::Object(_) = &answer["last_reload"] {
        lines.push(format!("last reload at {}:", text(&reload["time"])));
        lines.extend(reload_lines(reload).iter().map(|line| format!("  {line}")));
    }
    lines.extend(items(&answer["rules"]).iter().flat_map(rule_lines));
    lines
}

fn rule_lines(rule: &Value) -> Vec<String> {
    let counters = rule["counters"].as_object().into_iter().flatten();
    let counts = counters
        .filter(|(outcome, count)| **count != 0 || *outcome == "allowed")
        .map(|(outcome, count)| format!("{count} {outcome}"));
    let mut lines = vec![
        String::new(),
        format!("{}: {}", text(&rule["name"]), text(&rule["description"])),
        format!(
            "  {}; {} of {} buckets; in {}",
            counts.collect::<Vec<_>>().join(", "),
            rule["buckets"],
            rule["max_buckets"],
            text(&rule["store"])
        ),
    ];
    lines.extend(items(&rule["most_refused"]).iter().map(|tally| {
        let key = if tally["key"].is_null() { &tally["hash"] } else { &tally["key"] };
        format!("  {:>8} refused  {}", text(&tally["count"]), text(key))
    }));
    lines
}
