//! Refusals that a worker remembers, so that a flood does not reach Redis.

use std::cell::RefCell;
use std::rc::Rc;

use tokio::sync::Semaphore;

use crate::limit::{Usage, Verdict};
use crate::store::{ChargeResult, DenyReason, KeyHash};
use crate::time::{Micros, SECOND, SteadyTime};

const LONGEST: Micros = SECOND;
/// For so many sets of other rules and keys, each remembered refusal lets Redis be asked.
const MAX_COMPANIES: usize = 4;
const MAX_ENTRIES: usize = 20_000;

thread_local! {
    static RECENT: RefCell<foldhash::HashMap<Subject, Entry>> = RefCell::default();
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Subject {
    /// Changes with each reload, and whenever something is given back under the rule.
    pub rule_epoch: u64,
    pub plan: u32,
    pub key: KeyHash,
}

struct Entry {
    result: ChargeResult,
    at: SteadyTime,
    /// Closed when the one request that asks Redis again has its answer.
    probe: Option<Rc<Semaphore>>,
    /// What the other rules of refused requests said, by a fingerprint of those requests' charges.
    companies: Vec<(u64, Vec<ChargeResult>)>,
}

pub(super) enum Recalled {
    Nothing,
    Refusal(ChargeResult),
    /// The refusal has run out, and another request is finding out what holds now.
    BeingAsked(Rc<Semaphore>),
    /// The refusal has run out, and this request is the one to find out.
    Ask(Probe),
}

/// Dropping it lets the requests that waited for it go on.
pub(super) struct Probe(Rc<Semaphore>);

impl Drop for Probe {
    fn drop(&mut self) {
        self.0.close();
    }
}

pub(super) fn recall(subject: Subject, now: SteadyTime) -> Recalled {
    RECENT.with_borrow_mut(|recent| {
        let Some(Entry { result, at, probe, .. }) = recent.get_mut(&subject) else {
            return Recalled::Nothing;
        };
        let age = now.since(*at);
        if let Some(result) = aged(result, age).filter(|_| age < LONGEST) {
            return Recalled::Refusal(result);
        }
        match probe {
            Some(probe) if !probe.is_closed() => Recalled::BeingAsked(probe.clone()),
            _ => Recalled::Ask(Probe(probe.insert(Rc::new(Semaphore::new(0))).clone())),
        }
    })
}

/// `at` is no later than when Redis answered, so a refusal is never kept past its wait.
pub(super) fn remember(subject: Subject, result: ChargeResult, at: SteadyTime) {
    let result = as_repeated(result);
    RECENT.with_borrow_mut(|recent| {
        if recent.len() >= MAX_ENTRIES {
            recent.clear();
        }
        recent.insert(subject, Entry { result, at, probe: None, companies: Vec::new() });
    });
}

pub(super) fn forget(subject: Subject) {
    RECENT.with_borrow_mut(|recent| recent.remove(&subject));
}

/// What is known of a refused request's other charges, each `None` if it has run out. With no list
/// at all, this request is to find out and [`remember_company`].
pub(super) fn recall_company(
    subject: Subject,
    fingerprint: u64,
    now: SteadyTime,
) -> Option<Vec<Option<ChargeResult>>> {
    RECENT.with_borrow_mut(|recent| {
        let Entry { at, companies, .. } = recent.get_mut(&subject)?;
        if let Some((_, results)) = companies.iter().find(|(known, _)| *known == fingerprint) {
            return Some(results.iter().map(|result| aged(result, now.since(*at))).collect());
        }
        if companies.len() >= MAX_COMPANIES {
            return Some(Vec::new());
        }
        companies.push((fingerprint, Vec::new()));
        None
    })
}

pub(super) fn remember_company(
    subject: Subject,
    fingerprint: u64,
    results: impl Iterator<Item = ChargeResult>,
    now: SteadyTime,
) {
    RECENT.with_borrow_mut(|recent| {
        let Entry { at, companies, .. } = recent.get_mut(&subject)?;
        // They are aged from the entry's time, like its own answer.
        let backdated = results.map(|result| match result.verdict {
            Verdict::Wait(wait) => ChargeResult {
                verdict: Verdict::Wait(wait + now.since(*at)),
                ..as_repeated(result)
            },
            _ => result,
        });
        companies.iter_mut().find(|(known, _)| *known == fingerprint)?.1 = backdated.collect();
        Some(())
    });
}

fn aged(result: &ChargeResult, age: Micros) -> Option<ChargeResult> {
    let verdict = match result.verdict {
        Verdict::Wait(wait) => Verdict::Wait((wait > age).then(|| wait.saturating_sub(age))?),
        other => other,
    };
    let usage = Usage { reset: result.usage.reset.saturating_sub(age), ..result.usage };
    Some(ChargeResult { verdict, usage, ..*result })
}

/// Only the first request is newly banned. Those served from the cache are banned already.
fn as_repeated(mut result: ChargeResult) -> ChargeResult {
    if result.deny_reason == Some(DenyReason::NewlyBanned) {
        result.deny_reason = Some(DenyReason::Banned);
    }
    result
}
