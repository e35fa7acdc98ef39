//! Reads a rule's `key`, and the directives that refine it, such as `when_missing`.

use crate::config::reader::Block;
use crate::config::variables::VariableScope;
use crate::request::Variable;
use crate::rules::{Key, WhenMissing};

const MAX_KEY_VARIABLES: usize = 16;

/// The rule's key, which by default is the client's address.
pub fn read(block: &Block, variables: VariableScope) -> Key {
    let default = Key::default();

    let choices = [
        ("skip", WhenMissing::Skip),
        ("reject", WhenMissing::Reject),
        ("share", WhenMissing::Share),
    ];
    Key {
        parts: parts(block, variables).unwrap_or(default.parts),
        when_missing: block
            .keyword("when_missing reject", &choices)
            .unwrap_or(default.when_missing),
        ignore_case: block.flag("ignore_case"),
        ipv4_prefix: block.number("ipv4_prefix 24", 0..=32).unwrap_or(default.ipv4_prefix),
        ipv6_prefix: block.number("ipv6_prefix 56", 0..=128).unwrap_or(default.ipv6_prefix),
    }
}

/// `or` binds tighter than joining: `A B or C` is A with the first of B and C.
fn parts(block: &Block, variables: VariableScope) -> Option<Vec<Vec<Variable>>> {
    let directive = block.one("key")?.plain();
    let values = directive.list("key remote_address");
    let mut parts = Vec::<Vec<Variable>>::new();
    for (index, value) in values.iter().enumerate() {
        let follows_or = index > 0 && values[index - 1].is("or");
        match (value.is("or"), parts.last_mut()) {
            (true, _) if index == 0 || follows_or || index + 1 == values.len() => {
                return value.error(
                    "`or` goes between two variables",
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
