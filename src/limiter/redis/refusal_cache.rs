//! Each worker's cache of recent refusals, so that a flood does not reach Redis.
//!
//! An entry is good for its wait or one second, whichever is shorter. After that one request
//! revalidates it, and the others wait for the result.

use std::cell::RefCell;
use std::rc::Rc;

use tokio::sync::Semaphore;

use crate::limit::{Usage, Verdict};
use crate::store::{ChargeResult, DenyReason, KeyHash};
use crate::time::{Micros, SECOND, SteadyTime};

const MAX_AGE: Micros = SECOND;
/// How many combinations of other charges one entry looks up in Redis.
const MAX_OTHERS: usize = 4;
const MAX_ENTRIES: usize = 20_000;

thread_local! {
    static CACHE: RefCell<foldhash::HashMap<CacheKey, Entry>> = RefCell::default();
}

/// One key under one rule and plan.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct CacheKey {
    /// Changes with each reload, and whenever something is refunded under the rule.
    pub rule_epoch: u64,
    pub plan: u32,
    pub key: KeyHash,
}

struct Entry {
    result: ChargeResult,
    at: SteadyTime,
    /// Closed when the request that revalidates the entry has its reply.
    probe: Option<Rc<Semaphore>>,
    /// The results of all the charges of refused requests, by a fingerprint of those charges.
    others: Vec<(u64, Vec<ChargeResult>)>,
}

/// What the cache has for a key.
pub(super) enum Lookup {
    Miss,
    Hit(ChargeResult),
    /// The entry is stale, and another request is revalidating it.
    Revalidating(Rc<Semaphore>),
    /// The entry is stale, and this request is to revalidate it.
    Stale(Probe),
}

/// The right to revalidate an entry. Dropping it wakes the requests that wait for the result.
pub(super) struct Probe(Rc<Semaphore>);

impl Drop for Probe {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// Looks up a refusal, with its wait shortened by its age.
pub(super) fn get(cache_key: CacheKey, now: SteadyTime) -> Lookup {
    CACHE.with_borrow_mut(|cache| {
        let Some(Entry { result, at, probe, .. }) = cache.get_mut(&cache_key) else {
            return Lookup::Miss;
        };
        let age = now.since(*at);
        if let Some(result) = aged(result, age).filter(|_| age < MAX_AGE) {
            return Lookup::Hit(result);
        }
        match probe {
            Some(probe) if !probe.is_closed() => Lookup::Revalidating(probe.clone()),
            _ => Lookup::Stale(Probe(probe.insert(Rc::new(Semaphore::new(0))).clone())),
        }
    })
}

/// Caches a refusal. `at` must be no later than Redis's reply, so that it never outlasts its wait.
pub(super) fn insert(cache_key: CacheKey, result: ChargeResult, at: SteadyTime) {
    let result = as_repeated(result);
    CACHE.with_borrow_mut(|cache| {
        if cache.len() >= MAX_ENTRIES {
            cache.clear();
        }
        cache.insert(cache_key, Entry { result, at, probe: None, others: Vec::new() });
    });
}

/// Drops a key's entry.
pub(super) fn remove(cache_key: CacheKey) {
    CACHE.with_borrow_mut(|cache| cache.remove(&cache_key));
}

/// The cached results of a refused request's charges, each `None` if it has expired. If there is no
/// list at all, the caller is to get them from Redis and call [`insert_others`].
pub(super) fn get_others(
    cache_key: CacheKey,
    fingerprint: u64,
    now: SteadyTime,
) -> Option<Vec<Option<ChargeResult>>> {
    CACHE.with_borrow_mut(|cache| {
        let Entry { at, others, .. } = cache.get_mut(&cache_key)?;
        if let Some((_, results)) = others.iter().find(|(known, _)| *known == fingerprint) {
            return Some(results.iter().map(|result| aged(result, now.since(*at))).collect());
        }
        if others.len() >= MAX_OTHERS {
            return Some(Vec::new());
        }
        others.push((fingerprint, Vec::new()));
        None
    })
}

/// Caches the results that [`get_others`] did not have.
pub(super) fn insert_others(
    cache_key: CacheKey,
    fingerprint: u64,
    results: impl Iterator<Item = ChargeResult>,
    now: SteadyTime,
) {
    CACHE.with_borrow_mut(|cache| {
        let Entry { at, others, .. } = cache.get_mut(&cache_key)?;
        // They are aged from the entry's time, like its own result.
        let backdated = results.map(|result| match result.verdict {
            Verdict::Wait(wait) => ChargeResult {
                verdict: Verdict::Wait(wait + now.since(*at)),
                ..as_repeated(result)
            },
            _ => result,
        });
        others.iter_mut().find(|(known, _)| *known == fingerprint)?.1 = backdated.collect();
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
