//! Where hours, days, weeks and months begin and end in a time zone.

use std::ops::Range;

use jiff::{Timestamp, ToSpan, civil::Date, tz::TimeZone};

use super::Window;
use crate::time::{Micros, SECOND, Wall, WallTime};

const HOUR: Micros = Micros::from_secs(3600);

/// How often a quota resets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    Hour,
    Day,
    /// From Monday.
    Week,
    Month,
}

/// A quota's periods.
#[derive(Clone, Debug, PartialEq)]
pub struct Calendar {
    pub period: Period,
    pub zone: TimeZone,
}

impl Calendar {
    /// The period that `time` falls in.
    pub fn period_at(&self, time: WallTime) -> Range<WallTime> {
        // Only a time past the year 9999 has no period.
        self.try_period_at(time).unwrap_or(time..WallTime::new(time.0.saturating_add(HOUR.0)))
    }

    /// When the period ends in which `window` was opened.
    pub(super) fn end_of(&self, window: &Window<Wall>) -> WallTime {
        self.period_at(window.opened()).end
    }

    fn try_period_at(&self, time: WallTime) -> Option<Range<WallTime>> {
        let instant = Timestamp::from_microsecond(time.0.try_into().ok()?).ok()?;
        let local = self.zone.to_datetime(instant);
        let today = local.date();
        let (first, length) = match self.period {
            Period::Hour => {
                let seconds = local.minute() as u64 * 60 + local.second() as u64;
                let start =
                    WallTime::new(time.0.saturating_sub(seconds * SECOND.0 + time.0 % SECOND.0));
                return Some(start..start + HOUR);
            }
            Period::Day => (today, 1.day()),
            Period::Week => {
                let since_monday = today.weekday().to_monday_zero_offset();
                (today.checked_sub(since_monday.days()).ok()?, 7.days())
            }
            Period::Month => (today.first_of_month(), 1.month()),
        };
        let next = first.checked_add(length).ok()?;
        let period = self.midnight(first)?..self.midnight(next)?;
        if time < period.end {
            return Some(period);
        }
        // Clocks went back across midnight, so yesterday's date shows again in the new period.
        Some(period.end..self.midnight(next.checked_add(length).ok()?)?)
    }

    fn midnight(&self, date: Date) -> Option<WallTime> {
        let instant = self.zone.to_timestamp(date.into()).ok()?;
        Some(WallTime::new(instant.as_microsecond().try_into().unwrap_or(0)))
    }
}
