//! Shuts a key out for a while, and for longer each time.

use crate::time::{Micros, SteadyTime};

/// How long a rule's bans last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BanOptions {
    pub first: Micros,
    /// Repeated bans double up to this. A ban is a repeat if it starts this soon after the last.
    pub max: Option<Micros>,
}

/// One key's latest ban.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ban {
    pub until: SteadyTime,
    pub length: Micros,
}

impl Ban {
    /// Zero once the ban has ended.
    pub fn left(&self, now: SteadyTime) -> Micros {
        self.until.since(now)
    }
}

impl BanOptions {
    /// The ban for an offence at `now`. One that is still running is not extended.
    pub fn after(&self, last: Ban, now: SteadyTime) -> Ban {
        let length = match self.max {
            _ if last.until > now => return last,
            Some(max) if now < last.until + max => (2 * last.length).clamp(self.first, max),
            _ => self.first,
        };
        Ban { until: now + length, length }
    }

    /// How long after `now` the ban must be stored, to recognise a repeat.
    pub fn retention(&self, ban: Ban, now: SteadyTime) -> Micros {
        (ban.until + self.max.unwrap_or_default()).since(now)
    }
}
