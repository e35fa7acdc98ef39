//! What follows admission: delays end, slots come back and costs are settled.

use std::cell::RefCell;
use std::collections::BinaryHeap;
use std::rc::Rc;

use http::StatusCode;

use super::Record;
use super::order::Timed;
use super::tally::{Taken, Tally};
use crate::limiter::{Charged, Permit};
use crate::rules::{Cost, Policy};
use crate::time::{Micros, Moment, WallTime};

/// Beyond this, the earliest happen ahead of their time.
const MAX_EVENTS: usize = 500_000;
const CLIENT_LEFT: u16 = 499;

#[derive(Default)]
pub struct Settlements {
    events: BinaryHeap<Timed<Event>>,
    turns: u64,
}

/// An admitted request, and when it is sent on.
pub struct Held {
    permit: SharedPermit,
    proceeds_at: WallTime,
}

/// What a charge comes to, and how long after the request is sent on.
#[derive(Clone, Copy)]
pub struct Ending {
    owed: u64,
    after: Micros,
}

type SharedPermit = Rc<RefCell<Box<Permit>>>;

enum Event {
    Proceed(SharedPermit),
    Leave(SharedPermit),
    Settle { permit: SharedPermit, rule: usize, owed: u64 },
    SettleDemand { rule: usize, taken: Taken, owed: u64 },
}

impl Ending {
    /// `None` if admission is the end of it.
    pub fn of(policy: &Policy, charge: &Charged, record: &Record) -> Option<Self> {
        if !policy.options.reserves && !policy.holds_slots() {
            return None;
        }
        let logged = record.logged(charge.rule);
        let has_response = !record.was_refused
            && record.status != CLIENT_LEFT
            && !logged.is_some_and(|logged| logged.unanswered);
        let status = StatusCode::from_u16(record.status).ok().filter(|_| has_response);
        let counted = policy.count_status.as_ref().zip(status);
        let is_free = counted.is_some_and(|(counted, status)| !counted.contains(status));
        // With its client gone, only the settlement tells what the upstream said.
        let needs_figure =
            matches!(policy.cost, Cost::Response { .. }) || record.status == CLIENT_LEFT;
        let owed = match logged.and_then(|logged| logged.settled) {
            _ if policy.holds_slots() || is_free => 0,
            Some(settled) if needs_figure => settled,
            _ => charge.cost,
        };
        let ended = logged.and_then(|logged| logged.settled_after).or(record.duration);
        Some(Self { owed, after: ended.unwrap_or_default().saturating_sub(record.delay) })
    }
}

impl Settlements {
    /// `None` if the client leaves while it waits.
    pub fn hold(&mut self, permit: Box<Permit>, record: &Record, now: Moment) -> Option<Held> {
        let delay = permit.delay();
        let permit = Rc::new(RefCell::new(permit));
        let Some(delay) = delay else { return Some(Held { permit, proceeds_at: now.wall }) };
        let patience = record.duration.filter(|_| record.status == CLIENT_LEFT);
        if let Some(patience) = patience.filter(|patience| *patience < delay) {
            self.schedule(now.wall + patience, Event::Leave(permit));
            return None;
        }
        self.schedule(now.wall + delay, Event::Proceed(permit.clone()));
        Some(Held { permit, proceeds_at: now.wall + delay })
    }

    pub fn settle_later(
        &mut self,
        rule: usize,
        Ending { owed, after }: Ending,
        held: Option<&Held>,
        taken: Option<Taken>,
        now: Moment,
    ) {
        if let Some(Held { permit, proceeds_at }) = held {
            self.schedule(
                *proceeds_at + after,
                Event::Settle { permit: permit.clone(), rule, owed },
            );
        }
        if let Some(taken) = taken {
            self.schedule(now.wall + after, Event::SettleDemand { rule, taken, owed });
        }
    }

    pub fn run_until(&mut self, time: WallTime, tallies: &mut [Tally]) {
        while self.events.peek().is_some_and(|next| next.time <= time)
            || self.events.len() > MAX_EVENTS
        {
            let Some(event) = self.events.pop() else { return };
            let now = Moment::at(event.time.min(time));
            match event.item {
                Event::Proceed(permit) => permit.borrow_mut().proceed(now),
                Event::Leave(permit) => permit.borrow_mut().end(now),
                Event::Settle { permit, rule, owed } => {
                    permit.borrow_mut().settle_rule(rule, owed, now)
                }
                Event::SettleDemand { rule, taken, owed } => tallies[rule].settle(taken, owed, now),
            }
        }
    }

    pub fn pending(&self) -> usize {
        self.events.len()
    }

    fn schedule(&mut self, time: WallTime, item: Event) {
        self.turns += 1;
        self.events.push(Timed { time, turn: self.turns, item });
    }
}
