//! The limits of one rule: its own, each tier's and each override's. Each of those is a plan.

use std::collections::HashMap;

use super::Part;
use crate::limit::Limit;
use crate::request::{BadRequest, Networks, RequestInfo, Value};

/// A rule's plans, and the tables that choose one for a request.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plans {
    /// The rule's own comes first. The rest of the fields hold indices into this.
    pub all: Vec<Plan>,
    pub tiers: HashMap<String, u32>,
    pub by_value: HashMap<Vec<u8>, u32>,
    pub by_subject: HashMap<String, u32>,
    pub by_network: Networks<u32>,
}

/// One limit, and whom it is for.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// "tier pro", "override acme", or empty for the rule's own. It holds no secret.
    pub label: String,
    /// `None` is unlimited.
    pub limit: Option<Limit>,
}

impl Plans {
    /// The index of the rule's own plan.
    pub const OWN: u32 = 0;

    /// Plans with no tier or override yet.
    pub fn new(own: Limit) -> Self {
        let all = vec![Plan { label: String::new(), limit: Some(own) }];
        Self { all, ..Self::default() }
    }

    /// A plan's limit, or `None` if it is unlimited.
    #[inline]
    pub fn limit(&self, plan: u32) -> Option<&Limit> {
        self.all.get(plan as usize)?.limit.as_ref()
    }

    /// The limit of each plan that has one.
    pub fn limits(&self) -> impl Iterator<Item = &Limit> {
        self.all.iter().filter_map(|plan| plan.limit.as_ref())
    }

    /// An override names a value of the key's first variable, or a range that an address in the key is in.
    #[inline]
    pub fn override_for(&self, part: &Part) -> Option<u32> {
        match &part.value {
            _ if self.all.len() == 1 => None,
            Value::Address(address) => self.by_network.get(*address).copied(),
            _ if (part.index, part.choice) != (0, 0) => None,
            Value::Bytes(bytes) => self.by_value.get(&**bytes).copied(),
            Value::Subject(subject) => self.by_subject.get(&**subject).copied(),
        }
    }

    /// The plan for the caller's tier, or else the rule's own.
    #[inline]
    pub fn for_tier(&self, info: &RequestInfo) -> Result<u32, BadRequest> {
        if self.tiers.is_empty() {
            return Ok(Self::OWN);
        }
        Ok(self.tiers.get(info.identity()?.tier()).copied().unwrap_or(Self::OWN))
    }
}
