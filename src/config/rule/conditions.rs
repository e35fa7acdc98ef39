//! Whom a rule counts, and which requests.

use crate::config::reader::{Block, Directive};
use crate::config::values::{Value, parse_network};
use crate::config::variables::VariableScope;
use crate::request::{Networks, Variable};
use crate::rules::{Applicability, Conditions, Key, Line, Pattern, WhenMissing};

const MAX_KEY_VARIABLES: usize = 16;

pub fn key(block: &Block, variables: VariableScope) -> Key {
    let default = Key::default();
    let prefix = |usage, bits| block.value(usage).and_then(|value| value.number(0..=bits));
    let choices = [
        ("skip", WhenMissing::Skip),
        ("reject", WhenMissing::Reject),
        ("share", WhenMissing::Share),
    ];
    Key {
        parts: block
            .one("key")
            .and_then(|key| parts(key.plain(), variables))
            .unwrap_or(default.parts),
        when_missing: block
            .value("when_missing reject")
            .and_then(|value| value.keyword(&choices))
            .unwrap_or(default.when_missing),
        ignore_case: block.flag("ignore_case"),
        ipv4_prefix: prefix("ipv4_prefix 24", 32).unwrap_or(default.ipv4_prefix),
        ipv6_prefix: prefix("ipv6_prefix 56", 128).unwrap_or(default.ipv6_prefix),
    }
}

/// `or` binds tighter than joining: `A B or C` is A with the first of B and C.
fn parts(directive: Directive, variables: VariableScope) -> Option<Vec<Vec<Variable>>> {
    let values = directive.list("key remote_address");
    let mut parts = Vec::<Vec<Variable>>::new();
    for (index, value) in values.iter().enumerate() {
        let follows_or = index > 0 && values[index - 1].is("or");
        match (value.is("or"), parts.last_mut()) {
            (true, _) if index == 0 || follows_or || index + 1 == values.len() => {
                return value.error(
                    "`or` stands between two variables",
                    "write it like `key request.header.X-Api-Key or remote_address`",
                );
            }
            (true, _) => {}
            (false, Some(choices)) if follows_or => choices.push(variables.variable(*value)?),
            (false, _) => parts.push(vec![variables.variable(*value)?]),
        }
        if parts.iter().flatten().count() > MAX_KEY_VARIABLES {
            return directive
                .error(format!("a key takes up to {MAX_KEY_VARIABLES} variables"), "use fewer");
        }
    }
    Some(parts).filter(|parts| !parts.is_empty())
}

pub fn read(block: &Block, variables: VariableScope, in_host: bool) -> Applicability {
    let conditions =
        |name| Conditions(block.all(name).map(|directive| lines(directive, variables)).collect());
    let fallback = block.flag("fallback");
    if let Some(directive) = block.one("fallback").filter(|_| fallback && !in_host) {
        directive.error::<()>(
            "`fallback` is for a host's own rules",
            "move this rule out of its location",
        );
    }
    Applicability { only: conditions("only"), skip: conditions("skip"), fallback }
}

fn lines(directive: Directive, variables: VariableScope) -> Vec<Line> {
    directive.bare_block(|block| {
        if block.len() == 0 {
            directive.error::<()>(
                "this block has no condition",
                "add a line like `request.method POST`",
            );
        }
        block.every().filter_map(|directive| line(directive.plain(), variables)).collect()
    })
}

fn line(directive: Directive, variables: VariableScope) -> Option<Line> {
    let variable = variables.variable(directive.name())?;
    let written = directive.values().map(|value| value.text().to_owned()).collect();
    let mut line = Line {
        variable,
        networks: Networks::default(),
        patterns: Vec::new(),
        subjects: Vec::new(),
        written,
    };
    directive.values().for_each(|value| add_value(&mut line, value));
    Some(line)
}

fn add_value(line: &mut Line, value: Value) {
    let text = value.text();
    match (&line.variable, parse_network(text), text.strip_prefix("jwt:")) {
        (Variable::RemoteAddress | Variable::Caller, ..) if text == "*" => {
            line.networks.extend(["0.0.0.0/0", "::/0"].into_iter().filter_map(parse_network));
            line.patterns.push(Pattern::new(b"*"));
            line.subjects.push(Pattern::new(b"*"));
        }
        (Variable::RemoteAddress, ..) => line.networks.extend(value.network()),
        (Variable::Caller, Some(network), _) => line.networks.extend([network]),
        (Variable::Caller, _, Some(subject)) => {
            line.subjects.push(Pattern::new(subject.as_bytes()))
        }
        (Variable::Uri, ..) if !text.starts_with(['/', '*']) => {
            value.is_not::<()>("a path", "start it with `/` or `*`");
        }
        (Variable::Method, ..) => {
            line.patterns.push(Pattern::new(text.to_ascii_lowercase().as_bytes()))
        }
        (variable, ..) => line.patterns.push(Pattern::new(&variable.comparable(text))),
    }
}
