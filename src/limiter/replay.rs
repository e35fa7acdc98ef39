//! Decisions on requests from a log, which knows less of them than the server did.

use smallvec::SmallVec;

use super::{Decision, Limiter};
use crate::request::path::Interpretation;
use crate::request::{BadRequest, MAX_VALUES, RequestInfo};
use crate::routing::{Claim, Route, Skip};
use crate::time::Moment;

impl Limiter {
    /// Decides in memory, like [`Limiter::decide`], but lets `amend` replace each claim with any
    /// number of others. Also returns, for each charge, the interpretation of the path that its rule matched.
    pub fn decide_logged(
        &self,
        route: &Route,
        info: &RequestInfo,
        now: Moment,
        mut amend: impl FnMut(usize, Result<Claim, Skip>) -> Result<SmallVec<[Claim; 1]>, BadRequest>,
    ) -> Result<(Decision<'_>, SmallVec<[Interpretation; 3]>), BadRequest> {
        let mut claims = SmallVec::<[_; 3]>::new();
        let hash_key = |rule: usize| self.hash_key(&self.states[rule]);
        self.tree.claims(route, info, hash_key, |rule, claim| claims.push((rule, claim)))?;

        let (mut decision, mut interpretations) = (self.decision(now), SmallVec::new());
        for (rule, claim) in claims {
            for claim in amend(rule, claim)? {
                // Rules with one name share their buckets, so only one of them is charged.
                let name = self.tree.rules[rule].first_of_name;
                let mut earlier =
                    decision.charges.iter().filter(|it| decision.rule(it).first_of_name == name);
                let count = earlier.clone().count();
                let is_new = earlier.all(|it| it.rule as usize == rule && it.key != claim.key);
                if is_new
                    && count < MAX_VALUES
                    && let Some(charge) = self.charge(rule, claim)
                {
                    decision.charges.push(charge);
                    interpretations.extend((count == 0).then_some(claim.interpretation));
                }
            }
        }
        decision.decide_in_memory();
        Ok((decision, interpretations))
    }
}
