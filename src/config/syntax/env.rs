//! Expands `{{env.NAME}}` and `{{env.NAME:-default}}`.

use super::lexer::MAX_ERRORS;
use super::{Env, Problems, Word};

/// Expands the word once and returns how many bytes the environment gave. Stops early past `room` of them.
pub(super) fn expand(word: &mut Word, env: Env, room: usize, problems: &mut Problems) -> usize {
    if !word.text.contains("{{") {
        return 0;
    }
    let mut text = String::new();
    let mut from_env = Vec::new();
    let (mut added, mut errors) = (0, 0);
    let mut rest = word.text.as_str();
    while let Some((before, after)) = split_at_variable(rest) {
        text.push_str(before);
        let (variable, after) =
            after.split_once("}}").map_or((None, ""), |(variable, after)| (Some(variable), after));
        rest = after;
        match look_up(variable, env) {
            Ok(Value::Default(value)) => text.push_str(value),
            Ok(Value::Set(value)) => {
                from_env.push(text.len()..text.len() + value.len());
                added += value.len();
                text.push_str(&value);
            }
            Err((message, fix)) => {
                problems.error(word.span, message, fix);
                errors += 1;
            }
        }
        if added > room || errors >= MAX_ERRORS {
            break;
        }
    }
    if errors > 0 {
        problems.mark_unreadable(word.span);
    } else {
        word.text = text + rest;
        word.from_env = from_env;
    }
    added
}

enum Value<'a> {
    Set(String),
    Default(&'a str),
}

/// The text before the first `{{env.`, and the text after it.
fn split_at_variable(text: &str) -> Option<(&str, &str)> {
    text.match_indices("env.").find_map(|(at, prefix)| {
        Some((text[..at].trim_end_matches(' ').strip_suffix("{{")?, &text[at + prefix.len()..]))
    })
}

fn look_up<'a>(variable: Option<&'a str>, env: Env) -> Result<Value<'a>, (String, String)> {
    let malformed = |message: &str| {
        (message.to_owned(), "write `{{env.NAME}}` or `{{env.NAME:-default}}`".to_owned())
    };
    let variable = variable.ok_or_else(|| malformed("this `{{env.` is never closed with `}}`"))?;
    let (name, default) =
        variable.split_once(":-").map_or((variable, None), |(name, default)| (name, Some(default)));
    let name = name.trim_end_matches(' ');
    if name.is_empty()
        || name.len() > 255
        || !name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-' | '.'))
    {
        return Err(malformed("this is not the name of an environment variable"));
    }
    if default.is_some_and(|default| split_at_variable(default).is_some()) {
        return Err(malformed("a default cannot hold another environment variable"));
    }
    match (env(name), default) {
        // As in the shell, `:-` also stands in for a variable that is set but empty.
        (Some(value), Some(default)) if value.is_empty() => Ok(Value::Default(default)),
        (Some(value), _) => Ok(Value::Set(value)),
        (None, Some(default)) => Ok(Value::Default(default)),
        (None, None) => Err((
            format!("the environment variable `{name}` is not set"),
            format!("set it, or give a default: `{{{{env.{name}:-default}}}}`"),
        )),
    }
}
