//! An algorithm and its numbers, in a rule, a tier or an override.

use jiff::tz::TimeZone;

use crate::config::reader::Block;
use crate::config::values::{Value, WrittenRate};
use crate::limit::{Calendar, Limit, MAX_COUNT, Period};
use crate::time::{Micros, SECOND};

/// The value of `algorithm`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    TokenBucket,
    SlidingWindow,
    FixedWindow,
    Concurrency,
    Quota,
    /// A misspelled name. That has been reported, so every directive is accepted under it.
    Unknown,
}

const ALGORITHMS: [(&str, Algorithm); 5] = [
    ("token_bucket", Algorithm::TokenBucket),
    ("sliding_window", Algorithm::SlidingWindow),
    ("fixed_window", Algorithm::FixedWindow),
    ("concurrency", Algorithm::Concurrency),
    ("quota", Algorithm::Quota),
];

impl Algorithm {
    /// Reads `algorithm`, which by default is the token bucket.
    pub fn read(block: &Block) -> Self {
        let written = block.value("algorithm sliding_window");
        written
            .map_or(Self::TokenBucket, |value| value.keyword(&ALGORITHMS).unwrap_or(Self::Unknown))
    }

    /// Reports the directive `name` unless this is one of the algorithms that take it.
    pub fn takes(self, block: &Block, name: &'static str, takers: &[Self]) -> bool {
        let Some(directive) = block.one(name) else { return false };
        if takers.contains(&self) || self == Self::Unknown {
            return true;
        }
        let names = |among: &[Self]| -> Vec<_> {
            ALGORITHMS.iter().filter(|(_, a)| among.contains(a)).map(|(name, _)| *name).collect()
        };
        let fix = format!("remove it, or set `algorithm` to {}", names(takers).join(" or "));
        directive.error::<()>(
            format!("the {} algorithm cannot use `{name}`", names(&[self]).concat()),
            fix,
        );
        false
    }
}

/// The numbers that one block sets. A tier or override inherits those that it leaves out.
#[derive(Clone, Default)]
pub struct Numbers {
    rate: Option<WrittenRate>,
    size: Option<Size>,
    limit: Option<u64>,
    window: Option<Micros>,
    period: Option<Period>,
    zone: Option<TimeZone>,
}

#[derive(Clone, Copy)]
enum Size {
    Burst(u64),
    Capacity(u64),
}

impl Numbers {
    /// `is_rule` is false for a tier or an override, where no number is required.
    pub fn read(block: &Block, algorithm: Algorithm, is_rule: bool) -> Self {
        use Algorithm::*;
        let value = |usage: &'static str, takers: &[Algorithm]| {
            let name = usage.split(' ').next().unwrap_or(usage);
            algorithm.takes(block, name, takers).then(|| block.value(usage))?
        };
        let burst = value("burst 20", &[TokenBucket]).and_then(|value| value.number(0..=MAX_COUNT));
        let capacity = value("capacity 60", &[TokenBucket]).and_then(|value| match burst {
            Some(_) => {
                value.error("`capacity` and `burst` both set the bucket's size", "remove one")
            }
            None => value.number(1..=MAX_COUNT),
        });
        let window_takers = if is_rule {
            &[SlidingWindow, FixedWindow, TokenBucket][..]
        } else {
            &[SlidingWindow, FixedWindow]
        };
        let periods = [
            ("hour", Period::Hour),
            ("day", Period::Day),
            ("week", Period::Week),
            ("month", Period::Month),
        ];
        let required: &[_] = match algorithm {
            _ if !is_rule => &[],
            TokenBucket => &[("rate", "`rate 10` or `rate 100/min`")],
            SlidingWindow | FixedWindow | Concurrency => &[("limit", "`limit 100`")],
            Quota => &[("limit", "`limit 10000`"), ("period", "`period month`")],
            Unknown => &[],
        };
        for (name, example) in required.iter().filter(|(name, _)| block.one(name).is_none()) {
            block.owner.error::<()>(
                format!("this rule has no `{name}`"),
                format!("add one, like {example}"),
            );
        }
        Self {
            rate: value("rate 100/min", &[TokenBucket]).and_then(Value::rate),
            size: burst.map(Size::Burst).or(capacity.map(Size::Capacity)),
            limit: value("limit 100", &[SlidingWindow, FixedWindow, Concurrency, Quota])
                .and_then(|value| value.number(1..=MAX_COUNT)),
            window: value("window 60s", window_takers).and_then(Value::micros),
            period: value("period month", &[Quota]).and_then(|value| value.keyword(&periods)),
            zone: value("timezone Europe/Berlin", &[Quota]).and_then(time_zone),
        }
    }

    /// The window, which by default is a minute.
    pub fn window(&self) -> Micros {
        self.window.unwrap_or(60 * SECOND)
    }

    /// Fills what is missing from the rule's own numbers.
    pub fn inheriting(self, rule: &Self) -> Self {
        Self {
            rate: self.rate.or(rule.rate),
            size: self.size.or(rule.size),
            limit: self.limit.or(rule.limit),
            window: self.window.or(rule.window),
            period: self.period.or(rule.period),
            zone: self.zone.or(rule.zone.clone()),
        }
    }

    /// Scales the rate, the limit and a written capacity. `None` if one goes out of range.
    pub fn multiplied(self, (times, over): (u64, u64)) -> Option<Self> {
        let scale = |count: u64| {
            let scaled = (u128::from(count) * u128::from(times) / u128::from(over)).max(1);
            u64::try_from(scaled).ok().filter(|scaled| *scaled <= MAX_COUNT)
        };
        let rate = self.rate.map_or(Some(None), |rate| rate.multiplied(times, over).map(Some))?;
        let limit = self.limit.map_or(Some(None), |limit| scale(limit).map(Some))?;
        let size = match self.size {
            Some(Size::Capacity(capacity)) => Some(Size::Capacity(scale(capacity)?)),
            burst => burst,
        };
        Some(Self { rate, limit, size, ..self })
    }

    /// `None` if a number is missing, which has been reported.
    pub fn limit(&self, algorithm: Algorithm) -> Option<Limit> {
        let window = self.window();
        Some(match algorithm {
            Algorithm::TokenBucket => {
                let capacity = match self.size.unwrap_or(Size::Burst(0)) {
                    Size::Burst(burst) => self.rate?.whole_count() + burst,
                    Size::Capacity(capacity) => capacity,
                };
                Limit::TokenBucket { rate: self.rate?.rate()?, capacity }
            }
            Algorithm::SlidingWindow => Limit::SlidingWindow { limit: self.limit?, window },
            Algorithm::FixedWindow => Limit::FixedWindow { limit: self.limit?, window },
            Algorithm::Concurrency => Limit::Concurrency { limit: self.limit? },
            Algorithm::Quota => {
                let calendar = Calendar {
                    period: self.period?,
                    zone: self.zone.clone().unwrap_or(TimeZone::UTC),
                };
                Limit::Quota { limit: self.limit?, calendar }
            }
            Algorithm::Unknown => return None,
        })
    }
}

fn time_zone(value: Value) -> Option<TimeZone> {
    let zone = TimeZone::get(value.text()).ok().filter(|zone| !zone.is_unknown());
    zone.or_else(|| {
        value.is_not("a time zone", "use an IANA name, like UTC, Europe/Berlin or America/New_York")
    })
}

/// Warns of `rate 100; window 1m`, which looks like 100 a minute but is 100 a second. A window with
/// no unit gets no warning, since Ferron's configs have `window 60` beside a rate.
pub fn warn_of_unused_window(block: &Block, algorithm: Algorithm) {
    let value = |name| block.all(name).next()?.values().next();
    if let (Algorithm::TokenBucket, Some(rate), Some(window)) =
        (algorithm, value("rate"), value("window"))
        && !rate.text().contains('/')
        && window.text().ends_with(char::is_alphabetic)
    {
        window.warn(
            "`window` does not change a rate, and this one is for each second",
            "write the period in the rate, like `rate 100/min`",
        );
    }
}
