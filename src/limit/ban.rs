//! Shuts a key out for a while, and for longer each time.

use crate::time::{Micros, SteadyTime};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BanOptions {
    pub first: Micros,
    /// Repeats double up to this, and a ban is held against its key for this long after it ends.
    pub max: Option<Micros>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ban {
    pub until: SteadyTime,
    pub length: Micros,
}

impl Ban {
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

    /// How long after `now` the ban still matters.
    pub fn memory(&self, ban: Ban, now: SteadyTime) -> Micros {
        (ban.until + self.max.unwrap_or_default()).since(now)
    }
}
