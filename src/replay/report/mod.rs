//! What the replay found, for programs and for people.

mod text;

use std::cmp::Reverse;
use std::io::{self, Write};

use serde::Serialize;

use super::Coverage;
use super::coverage::Detail;
use super::order::{InputErrors, Unreadable};
use super::suggest::{Suggestion, suggestions};
use super::tally::{Tally, Totals};
use crate::config::Config;
use crate::rules::{Cost, Rule, describe};
use crate::time::WallTime;
pub use text::printable;

const MOST_REFUSED: usize = 10;

#[derive(Serialize)]
pub struct Report {
    requests: u64,
    refused: u64,
    delayed: u64,
    unchecked: u64,
    unmatched: u64,
    late: u64,
    unreadable: u64,
    first_unreadable: Option<Unreadable>,
    from: Option<String>,
    to: Option<String>,
    whole_seconds: bool,
    pub warnings: Vec<String>,
    rules: Vec<RuleReport>,
}

#[derive(Serialize)]
struct RuleReport {
    name: String,
    place: String,
    description: String,
    dry_run: bool,
    requests: u64,
    refused: u64,
    delayed: u64,
    registry_full: u64,
    keys: usize,
    keys_refused: usize,
    unfollowed: u64,
    /// Why the log cannot feed it in full.
    unfed: Vec<String>,
    most_refused: Vec<RefusedKey>,
    timeline: Series,
    suggestions: Vec<Suggestion>,
}

#[derive(Serialize)]
struct RefusedKey {
    key: String,
    requests: u64,
    refused: u64,
}

#[derive(Serialize)]
struct Series {
    step_seconds: u64,
    requests: Vec<u64>,
    refused: Vec<u64>,
}

impl Report {
    pub fn new(
        config: &Config,
        coverage: &Coverage,
        mut totals: Totals,
        errors: InputErrors,
    ) -> Self {
        let (rules, tallies) = (&config.tree.rules, std::mem::take(&mut totals.rules));
        let firsts =
            tallies.into_iter().enumerate().filter(|(at, _)| rules[*at].first_of_name == *at);
        let reports = firsts.map(|(index, tally)| {
            let unfed = unfed(index, rules, coverage, &tally, &totals);
            RuleReport::new(&rules[index], tally, unfed, &totals)
        });
        Self {
            requests: totals.requests,
            refused: totals.refused,
            delayed: totals.delayed,
            unchecked: totals.unchecked,
            unmatched: totals.unmatched,
            late: totals.late,
            unreadable: errors.unreadable,
            first_unreadable: errors.first_unreadable,
            from: totals.first.and_then(time),
            to: totals.first.and(time(totals.last)),
            whole_seconds: totals.requests > 0 && !totals.has_fractions,
            warnings: errors.broken,
            rules: reports.collect(),
        }
    }

    /// An empty log is no failure.
    pub fn read_nothing(&self) -> bool {
        self.requests == 0 && (self.unreadable > 0 || !self.warnings.is_empty())
    }

    pub fn write_json(&self, out: &mut impl Write) -> io::Result<()> {
        serde_json::to_writer_pretty(&mut *out, self)?;
        writeln!(out)
    }
}

impl RuleReport {
    fn new(rule: &Rule, mut tally: Tally, unfed: Vec<String>, totals: &Totals) -> Self {
        // Every rule's line then spans the same time.
        tally.timeline.reach(totals.last.since(totals.first.unwrap_or_default()));
        let series = |at: usize| tally.timeline.bins.iter().map(|bin| bin[at]).collect();
        let mut refused: Vec<_> = tally.keys.iter().filter(|key| key.refused > 0).collect();
        refused.sort_unstable_by_key(|key| (Reverse(key.refused), &key.name));
        let most_refused = refused.iter().take(MOST_REFUSED).map(|key| RefusedKey {
            key: key.name.as_deref().unwrap_or_default().into(),
            requests: key.requests,
            refused: key.refused,
        });
        let is_blind = rule.policy.holds_slots() && totals.without_duration == totals.requests;
        Self {
            name: rule.name.clone(),
            place: rule.place.clone(),
            description: describe::headline(rule),
            dry_run: rule.policy.options.dry_run,
            requests: tally.requests,
            refused: tally.refused,
            delayed: tally.delayed,
            registry_full: tally.registry_full,
            keys: tally.keys.len(),
            keys_refused: refused.len(),
            unfollowed: tally.unfollowed,
            unfed,
            most_refused: most_refused.collect(),
            timeline: Series {
                step_seconds: tally.timeline.width().whole_seconds(),
                requests: series(0),
                refused: series(1),
            },
            suggestions: if is_blind { Vec::new() } else { suggestions(&rule.policy, &tally) },
        }
    }
}

fn unfed(
    index: usize,
    rules: &[Rule],
    coverage: &Coverage,
    tally: &Tally,
    totals: &Totals,
) -> Vec<String> {
    let mut reasons = Vec::new();
    for detail in Detail::ALL.into_iter().filter(|detail| totals.details[*detail as usize] > 0) {
        let Some(lacked) = coverage.lacks(index, detail) else {
            continue;
        };
        let reason = match (detail, tally.requests) {
            (Detail::Hashes, 0) => format!("the log has no {lacked}, and no hash under this name"),
            (Detail::Hashes, _) => continue,
            (_, 0) => format!("the log has no {lacked}"),
            _ => format!("the log has no {lacked}, so requests count as if they had none"),
        };
        if !reasons.contains(&reason) {
            reasons.push(reason);
        }
    }
    let policy = &rules[index].policy;
    if policy.holds_slots() && totals.without_duration > 0 {
        reasons.push("the log has no durations, so no two requests overlap".into());
    }
    if matches!(policy.cost, Cost::Response { .. }) && tally.requests > 0 && !tally.has_figures {
        reasons.push("the log has no costs of answers, so each request costs its reserve".into());
    }
    reasons
}

fn time(time: WallTime) -> Option<String> {
    Some(format!("{:.0}", jiff::Timestamp::from_microsecond(time.0.try_into().ok()?).ok()?))
}
