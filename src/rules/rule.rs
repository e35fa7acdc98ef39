//! One `rate_limit` block.

use super::{Conditions, Cost, HeaderStyle, Key, Plans, RefusalOptions, RefusalTexts, Statuses};
use crate::limit::Limit;
use crate::store::RuleOptions;
use crate::store::memory::Retention;
use crate::time::Micros;

pub struct Rule {
    /// Shown in metrics and answers, and the identity of the rule's state.
    pub name: String,
    /// Its host and location.
    pub route: String,
    /// Its file and line.
    pub place: String,
    /// The index of the first rule with this name, whose buckets it shares.
    pub first_of_name: usize,
    pub applicability: Applicability,
    pub policy: Policy,
    pub texts: RefusalTexts,
}

/// Which of its location's requests a rule applies to.
#[derive(Clone, Debug, Default)]
pub struct Applicability {
    pub only: Conditions,
    pub skip: Conditions,
    /// It gives way to any location's rule.
    pub fallback: bool,
}

/// All that rules with one name must agree on.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub key: Key,
    pub plans: Plans,
    pub cost: Cost,
    pub count_status: Option<Statuses>,
    pub options: RuleOptions,
    pub retention: Retention,
    /// The longest `Retry-After` that a full registry gives.
    pub window: Micros,
    pub refusal: RefusalOptions,
    pub headers: HeaderStyle,
    pub reveal_keys: bool,
    pub keep_on_reload: bool,
    /// An index into the settings' stores. `None` is memory.
    pub store: Option<usize>,
}

impl Policy {
    pub fn algorithm(&self) -> &'static str {
        self.retention.slowest.algorithm()
    }

    pub fn holds_slots(&self) -> bool {
        matches!(self.retention.slowest, Limit::Concurrency { .. })
    }

    pub fn is_quota(&self) -> bool {
        matches!(self.retention.slowest, Limit::Quota { .. })
    }
}
