//! One `rate_limit` block.

use super::{Conditions, Cost, Denial, HeaderStyle, Key, Plans, Statuses, Texts};
use crate::limit::{Limit, Micros};
use crate::store::Terms;
use crate::store::memory::Retention;

pub struct Rule {
    /// Shown in metrics and answers, and the identity of the rule's state.
    pub name: String,
    /// Its host and location.
    pub route: String,
    /// Its file and line.
    pub place: String,
    /// The index of the first rule with this name, whose buckets it shares.
    pub first_of_name: usize,
    pub reach: Reach,
    pub policy: Policy,
    pub texts: Texts,
}

/// Which of its location's requests a rule applies to.
#[derive(Clone, Debug, Default)]
pub struct Reach {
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
    pub terms: Terms,
    pub retention: Retention,
    /// The longest `Retry-After` that a full registry gives.
    pub window: Micros,
    pub denial: Denial,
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
