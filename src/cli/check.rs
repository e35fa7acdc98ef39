//! `tidegate check`

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::common::Additions;
use super::{Error, print_problems};
use crate::config::syntax::{Problem, Report};
use crate::config::{Config, Origin, Source};
use crate::routing::{Host, Scope, describe_action};
use crate::rules::describe;

#[derive(Args)]
pub struct Check {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    additions: Additions,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn execute(self) -> Result<(), Error> {
        let loaded =
            Source { origin: Origin::File(self.config), flags: self.additions.into() }.load();
        let mut out = io::BufWriter::new(io::stdout().lock());
        if self.json {
            writeln!(out, "{:#}", as_json(&loaded))?;
            out.flush()?;
            return loaded.map(drop).map_err(|_| Error::Reported);
        }
        let config = loaded.map_err(Error::Config)?;
        print_problems(&config.warnings);
        for host in &config.tree.hosts {
            print_host(&mut out, &config, host)?;
        }
        writeln!(out, "The configuration is valid.")?;
        Ok(out.flush()?)
    }
}

fn print_host(out: &mut impl Write, config: &Config, host: &Host) -> io::Result<()> {
    for (index, scope) in host.scopes.iter().enumerate() {
        let indent = if index == 0 {
            writeln!(out, "{}", host.selectors.join(", "))?;
            "  "
        } else {
            writeln!(
                out,
                "  location {}{}",
                scope.path,
                if scope.exact { " (exact)" } else { "" }
            )?;
            "    "
        };
        for rule in scope.rules.iter().map(|index| &config.tree.rules[*index]) {
            writeln!(out, "{indent}{}: {}", rule.name, describe::headline(rule))?;
            describe::details(rule)
                .iter()
                .try_for_each(|line| writeln!(out, "{indent}    {line}"))?;
        }
        if let Some(action) = &scope.action {
            writeln!(out, "{indent}{}", describe_action(action, &config.balancers))?;
        }
    }
    writeln!(out)
}

fn as_json(loaded: &Result<Config, Report>) -> Value {
    let list = |problems: &[Problem]| problems.iter().map(Problem::to_json).collect::<Vec<_>>();
    let config = match loaded {
        Ok(config) => config,
        Err(Report { errors, warnings }) => {
            return json!({ "ok": false, "errors": list(errors), "warnings": list(warnings), "hosts": [] });
        }
    };
    let hosts = config.tree.hosts.iter().map(|host| {
        let mut object =
            scope_as_json(config, &host.scopes[0], json!({ "selectors": host.selectors }));
        let locations = host.scopes[1..].iter();
        object["locations"] = locations
            .map(|scope| {
                scope_as_json(config, scope, json!({ "path": scope.path, "exact": scope.exact }))
            })
            .collect();
        object
    });
    json!({ "ok": true, "errors": [], "warnings": list(&config.warnings), "hosts": hosts.collect::<Value>() })
}

fn scope_as_json(config: &Config, scope: &Scope, mut object: Value) -> Value {
    let rules = scope.rules.iter().map(|index| &config.tree.rules[*index]);
    object["rules"] = rules
        .map(|rule| json!({ "name": rule.name, "place": rule.place, "description": describe::headline(rule), "details": describe::details(rule) }))
        .collect();
    object["action"] =
        scope.action.as_ref().map(|action| describe_action(action, &config.balancers)).into();
    object
}
