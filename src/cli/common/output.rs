//! Prints the commands' JSON reports, as JSON or as text that is safe for a terminal.

use std::io::{self, Write};

use serde_json::Value;

use crate::config::syntax::Problem;
use crate::telemetry::logs;

/// Prints `report` as JSON, or as the lines of text that `to_lines` makes of it.
pub fn print_report(
    report: &Value,
    json: bool,
    to_lines: fn(&Value) -> Vec<String>,
) -> io::Result<()> {
    if json {
        return writeln!(io::stdout(), "{}", json_for_a_terminal(report));
    }
    to_lines(report).iter().try_for_each(|line| writeln!(io::stdout(), "{}", printable(line)))
}

/// Prints a config's errors or warnings to standard error.
pub fn print_problems<'a>(problems: impl IntoIterator<Item = &'a Problem>) {
    let colour = logs::wants_colour(&io::stderr());
    for problem in problems {
        let _ = writeln!(io::stderr(), "{}", problem.render(colour));
    }
}

/// The report's plan in parentheses, to follow other text. Empty for the rule's own plan.
pub fn plan_suffix(report: &Value) -> String {
    report["plan"].as_str().map(|plan| format!(" ({plan})")).unwrap_or_default()
}

/// A value as text, with no quotes around a string.
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

/// The elements of an array, or none for any other value.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Escapes control characters. Clients choose their keys, and must not control the operator's
/// terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}

/// Pretty JSON with every control character escaped. JSON itself escapes only the first 32.
fn json_for_a_terminal(value: &Value) -> String {
    let escape = |c: char| {
        if c.is_control() && c != '\n' { format!("\\u{:04x}", u32::from(c)) } else { c.into() }
    };
    format!("{value:#}").chars().map(escape).collect()
}
