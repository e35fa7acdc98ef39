//! Decisions on requests from a log, which knows less of them than the server did.

use smallvec::SmallVec;

use super::{Decision, Limiter};
use crate::request::path::Interpretation;
use crate::request::{BadRequest, RequestInfo};
use crate::routing::{Claim, Route, Skip};
use crate::time::Moment;

impl Limiter {
    /// Decides in memory, like [`Limiter::decide`], but lets `amend` correct or drop each rule's
    /// claim. Also returns, for each charge, the interpretation of the path that its rule matched.
    pub fn decide_logged(
        &self,
        route: &Route,
        info: &RequestInfo,
        now: Moment,
        mut amend: impl FnMut(usize, Result<Claim, Skip>) -> Result<Option<Claim>, BadRequest>,
    ) -> Result<(Decision<'_>, SmallVec<[Interpretation; 3]>), BadRequest> {
        let mut claims = SmallVec::<[_; 3]>::new();
        let hash_key = |rule: usize| self.hash_key(&self.states[rule]);
        self.tree.claims(route, info, hash_key, |rule, claim| claims.push((rule, claim)))?;

        let (mut decision, mut interpretations) = (self.decision(now), SmallVec::new());
        for (rule, claim) in claims {
            let Some(claim) = amend(rule, claim)? else { continue };
            // Rules with one name share their buckets, so only one of them is charged.
            let name = self.tree.rules[rule].first_of_name;
            let is_new = decision.charges.iter().all(|it| decision.rule(it).first_of_name != name);
            if is_new && let Some(charge) = self.charge(rule, claim) {
                decision.charges.push(charge);
                interpretations.push(claim.interpretation);
            }
        }
        decision.decide_in_memory();
        Ok((decision, interpretations))
    }
}
