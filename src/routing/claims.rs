//! Which rules apply to a request, and under what key, plan and cost.

use smallvec::SmallVec;

use super::locations::Match;
use super::{Route, Tree};
use crate::request::path::{Path, Reading};
use crate::request::{BadRequest, Facts, Variable};
use crate::rules::{Cost, Policy, Reach, Rule, WhenMissing, describe};
use crate::store::{HashKey, KeyHash};

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub key: KeyHash,
    pub plan: u32,
    pub cost: u64,
    /// The reading of the path under which the rule applies.
    pub reading: Reading,
}

/// Why a rule of a matching location does not apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Skip {
    #[error("none of its `only` conditions holds")]
    NotOnly,
    #[error("a `skip` condition holds")]
    Exempt,
    #[error("the request has no value for its key")]
    NoKey,
    #[error("this caller is unlimited")]
    Unlimited,
    #[error("it is a fallback, and a location's rule applies")]
    GivesWay,
    #[error("a rule of the same name charges the request already")]
    SameName,
    #[error("it is a dry run, and would have answered this request with an error")]
    Unreadable,
}

/// A bit for each reading of the path.
type Readings = u8;

impl Tree {
    /// Shows `visit` each rule on the route, by its index. `secret` gives a rule's hash key.
    #[inline]
    pub fn claims(
        &self,
        route: &Route,
        facts: &Facts,
        secret: impl Fn(usize) -> HashKey,
        mut visit: impl FnMut(usize, Result<Claim, Skip>),
    ) -> Result<(), BadRequest> {
        let mut charged = SmallVec::<[usize; 4]>::new();
        let (mut covered, mut has_fallback) = (0, false);
        // Fallbacks come last, when it is known which readings the locations' rules cover.
        for fallback in [false, true] {
            for (position, matched) in route.matches.iter().copied().enumerate() {
                for index in route.scope(matched).rules.iter().copied() {
                    let rule = &self.rules[index];
                    if rule.reach.fallback != fallback {
                        has_fallback = true;
                        continue;
                    }
                    let is_dry_run = rule.policy.terms.dry_run;
                    let (readings, mut claim) = match fallback && covered == matched.readings {
                        true => (0, Err(Skip::GivesWay)),
                        false => match rule.claim(facts, matched, &secret(index)) {
                            Err(_) if is_dry_run => (0, Err(Skip::Unreadable)),
                            outcome => outcome?,
                        },
                    };
                    if claim.is_ok() && charged.contains(&rule.first_of_name) {
                        claim = Err(Skip::SameName);
                    } else if claim.is_ok() {
                        charged.push(rule.first_of_name);
                    }
                    visit(index, claim);
                    if position > 0 && !fallback && !is_dry_run {
                        covered |= readings;
                    }
                }
            }
            if !has_fallback {
                break;
            }
        }
        Ok(())
    }
}

impl Rule {
    /// Also says under which readings the rule has the request in hand.
    #[inline(always)]
    fn claim(
        &self,
        facts: &Facts,
        matched: Match,
        secret: &HashKey,
    ) -> Result<(Readings, Result<Claim, Skip>), BadRequest> {
        let (applying, exempt) = match self.reach.readings(facts, matched)? {
            Ok(readings) => readings,
            Err(skip) => return Ok((0, Err(skip))),
        };
        let reading = Reading(applying.trailing_zeros() as u8);
        if facts.path.has_slash_in_params
            && !self.policy.reads_alike(&facts.path, reading, applying)
        {
            return Err(BadRequest::AmbiguousPath);
        }
        let claim = self.policy.claim(facts, reading, secret)?;
        Ok((if matches!(claim, Err(Skip::NoKey)) { 0 } else { applying & !exempt }, claim))
    }
}

impl Reach {
    /// The readings that pass `only`, and those that `skip` exempts. An exemption counts only if
    /// it holds under them all.
    #[inline(always)]
    fn readings(
        &self,
        facts: &Facts,
        matched: Match,
    ) -> Result<Result<(Readings, Readings), Skip>, BadRequest> {
        if self.only.is_empty() && self.skip.is_empty() {
            return Ok(Ok((matched.readings, 0)));
        }
        let (mut applying, mut exempt, mut all) = (0, 0, 0);
        for reading in facts.path.readings() {
            let bit = 1 << reading.0;
            all |= bit;
            if matched.under(reading) && (self.only.is_empty() || self.only.hold(facts, reading)?) {
                applying |= bit;
            }
        }
        if applying == 0 {
            return Ok(Err(Skip::NotOnly));
        }
        for reading in facts.path.readings() {
            exempt |= u8::from(self.skip.hold(facts, reading)?) << reading.0;
        }
        Ok(if exempt == all { Err(Skip::Exempt) } else { Ok((applying, exempt)) })
    }
}

impl Policy {
    /// Whether the key and cost under `chosen` hold whatever the upstream makes of a slash in `;params`.
    #[cold]
    fn reads_alike(&self, path: &Path, chosen: Reading, applying: Readings) -> bool {
        let others = || path.readings().filter(|reading| applying & 1 << reading.0 != 0);
        let cost =
            if let Cost::Request { variable, .. } = &self.cost { Some(variable) } else { None };
        self.key.parts.iter().flatten().chain(cost).all(|variable| match variable {
            Variable::Uri => false,
            Variable::Parameter { index, .. } => {
                others().all(|other| path.agrees_on(index.0, chosen, other))
            }
            _ => true,
        })
    }

    #[inline(always)]
    fn claim(
        &self,
        facts: &Facts,
        reading: Reading,
        secret: &HashKey,
    ) -> Result<Result<Claim, Skip>, BadRequest> {
        let (mut hasher, mut overridden) = (secret.hasher(), None);
        let is_whole = self.key.read(
            facts,
            reading,
            #[inline(always)]
            |part| {
                self.key.feed(&mut hasher, part);
                overridden = overridden.or_else(|| self.plans.override_for(part));
            },
        )?;
        if !is_whole {
            match self.key.when_missing {
                WhenMissing::Skip => return Ok(Err(Skip::NoKey)),
                WhenMissing::Reject => {
                    return Err(BadRequest::MissingKey(describe::key_variables(&self.key).into()));
                }
                WhenMissing::Share => (hasher, overridden) = (secret.hasher(), None),
            }
        }
        let plan = overridden.map_or_else(|| self.plans.for_tier(facts), Ok)?;
        if self.plans.limit(plan).is_none() {
            return Ok(Err(Skip::Unlimited));
        }
        Ok(Ok(Claim {
            key: hasher.finish(),
            plan,
            cost: self.cost.up_front(facts, reading)?,
            reading,
        }))
    }
}
