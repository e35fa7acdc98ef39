//! Buckets in this process's memory.

mod buckets;
mod chunks;
mod entry;
mod guard;
mod journal;
mod page;
mod registry;

use smallvec::SmallVec;

use super::{Answer, Charge, Obstacle};
use crate::limit::{Moment, Verdict};
pub use buckets::Buckets;
use guard::Guard;
pub use registry::{Registry, Retention};

/// Answers every charge, and takes them all or none. Each names a different rule's buckets.
///
/// All the buckets are held from the first look to the last change, which makes it exact.
pub fn decide(charges: &mut [Charge<'_>], now: Moment) -> bool {
    if let [charge] = charges {
        let mut guard = weigh(charge, now);
        let admitted = !charge.refuses();
        conclude(charge, &mut guard, admitted, now);
        return admitted;
    }
    let mut order: SmallVec<[usize; 4]> = (0..charges.len()).collect();
    order.sort_unstable_by_key(|index| charges[*index].buckets.registry.lock_order());
    let mut guards: SmallVec<[Guard; 4]> =
        order.iter().map(|index| weigh(&mut charges[*index], now)).collect();

    let admitted = !charges.iter().any(Charge::refuses);
    for (index, guard) in order.iter().zip(&mut guards) {
        conclude(&mut charges[*index], guard, admitted, now);
    }
    admitted
}

/// Answers the charges of a request that something else has refused.
pub fn peek(charges: &mut [Charge<'_>], now: Moment) {
    for charge in charges {
        let mut guard = weigh(charge, now);
        conclude(charge, &mut guard, false, now);
    }
}

#[inline(always)]
fn weigh<'a>(charge: &mut Charge<'a>, now: Moment) -> Guard<'a> {
    let Charge { buckets, terms, key, limit, cost, .. } = *charge;
    let mut guard = buckets.registry.lock(key, now);
    let mut verdict = limit.verdict(guard.bucket(), cost, now);
    let banned_for = buckets.ban_left(key, now);
    let may_wait = |wait| {
        terms.delay.is_some_and(|delay| {
            wait <= delay.longest && (terms.dry_run || buckets.join_queue(delay.max_waiting))
        })
    };
    let obstacle = match verdict {
        _ if banned_for > 0 => {
            verdict = verdict.max(Verdict::Wait(banned_for));
            Some(Obstacle::Banned)
        }
        Verdict::Admit if guard.secure_place(now) => None,
        Verdict::Admit => Some(Obstacle::RegistryFull),
        Verdict::Wait(wait) if may_wait(wait) => None,
        Verdict::Wait(_) | Verdict::Never => Some(Obstacle::Exhausted),
    };
    charge.answer = Answer { verdict, obstacle, ..Answer::default() };
    guard
}

#[inline(always)]
fn conclude(charge: &mut Charge, guard: &mut Guard, admitted: bool, now: Moment) {
    let Charge { buckets, terms, key, limit, cost, .. } = *charge;
    if admitted && charge.answer.obstacle.is_none() {
        let answer = &mut charge.answer;
        guard.update(
            #[inline(always)]
            |bucket| {
                (answer.stamp, answer.usage) =
                    limit.admit(bucket, cost, now, answer.verdict.wait());
                answer.usage.reset
            },
        );
        if charge.is_pending() {
            charge.answer.pending_stamp =
                buckets.add_pending(key, cost, charge.answer.usage.reset, now);
        }
        return;
    }
    if charge.waits() {
        buckets.leave_queue();
    }
    let answer = &mut charge.answer;
    answer.usage = limit.usage(guard.bucket(), now);
    if answer.obstacle.is_some() {
        guard.mark_refused(answer.usage.reset);
    }
    if let (Some(ban), Some(Obstacle::Exhausted), Verdict::Wait(wait)) =
        (terms.ban, answer.obstacle, answer.verdict)
        && answer.usage.used.saturating_sub(buckets.pending(key, now)) + cost > limit.capacity()
        && let Some(length) = buckets.ban(key, ban, now)
    {
        answer.obstacle = Some(Obstacle::NewlyBanned);
        answer.verdict = Verdict::Wait(wait.max(length));
    }
}
