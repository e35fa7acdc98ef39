//! Decisions on requests from a log, which knows less of them than the server did.

use smallvec::SmallVec;

use super::{Decision, Limiter};
use crate::request::path::Interpretation;
use crate::request::{BadRequest, RequestInfo};
use crate::routing::{Claim, Route, Skip};
use crate::store::{DenyReason, KeyHash};
use crate::time::Moment;

/// What one rule asked of a request, and how that went.
pub struct Charged {
    /// The first rule of its name.
    pub rule: usize,
    pub key: KeyHash,
    pub plan: u32,
    pub cost: u64,
    pub interpretation: Interpretation,
    /// Under a dry run, it stopped nothing.
    pub deny_reason: Option<DenyReason>,
    pub waits: bool,
}

impl Limiter {
    /// Decides in memory, with `recall` having the last word on what each rule claims.
    pub fn decide_logged(
        &self,
        route: &Route,
        info: &RequestInfo,
        now: Moment,
        mut recall: impl FnMut(usize, Result<Claim, Skip>) -> Result<Option<Claim>, BadRequest>,
    ) -> Result<(Decision<'_>, SmallVec<[Charged; 3]>), BadRequest> {
        let mut decision = self.decision(now);
        let (mut charged, mut failure) = (SmallVec::<[Charged; 3]>::new(), None);
        let secret = |index: usize| self.hash_key(&self.states[index]);
        self.tree.claims(route, info, secret, |index, claim| {
            let claim = match recall(index, claim) {
                Ok(Some(claim)) => claim,
                Ok(None) => return,
                Err(error) => return failure = Some(error),
            };
            let (Claim { key, plan, cost, interpretation }, rule) =
                (claim, self.tree.rules[index].first_of_name);
            if let Some(charge) =
                self.charge(index, claim).filter(|_| charged.iter().all(|other| other.rule != rule))
            {
                charged.push(Charged {
                    rule,
                    key,
                    plan,
                    cost,
                    interpretation,
                    deny_reason: None,
                    waits: false,
                });
                decision.charges.push(charge);
            }
        })?;
        failure.map_or(Ok(()), Err)?;
        decision.decide_in_memory();
        for (charged, charge) in charged.iter_mut().zip(&decision.charges) {
            charged.deny_reason = charge.result.deny_reason;
            charged.waits = decision.admitted && charge.waits();
        }
        Ok((decision, charged))
    }
}
