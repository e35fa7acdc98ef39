//! Which rules can be replayed from a log, given what its lines leave out.
//!
//! A rule keyed on a cookie cannot be replayed from a combined log, which has no cookies.
//! Tidegate's own JSON log has each rule's key as a hash, which is used in place of what is
//! missing.

use std::io;
use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderName;
use http::header::{AUTHORIZATION, COOKIE, HOST, PROXY_AUTHORIZATION, REFERER, USER_AGENT};
use smallvec::{SmallVec, smallvec};

use super::Record;
use super::record::Detail;
use crate::config::Config;
use crate::request::caller::Callers;
use crate::request::path::Interpretation;
use crate::request::{BadRequest, RequestInfo, Variable};
use crate::routing::{Claim, Scope, Skip, Tree};
use crate::rules::{Cost, Policy, Rule, WhenMissing};

/// What each rule needs from a log line, by its index in the tree.
pub struct Coverage(Vec<Needs>);

struct Needs {
    /// By [`Detail`], a variable that the rule depends on and such a line lacks.
    lacks: [Option<Variable>; 5],
    /// By [`Detail`], whether such a line has the whole key.
    has_key: [bool; 5],
    rejects_missing: bool,
}

/// The parts of a line that the config's rules use. Parsers skip the rest.
pub struct Wanted<'c> {
    /// Some rule reads a header.
    pub headers: bool,
    /// The index of the first rule with each name.
    pub rules: HashMap<&'c str, usize>,
    /// A plan's index, by that rule's index and the plan's label.
    pub plans: HashMap<(usize, &'c str), u32>,
}

impl<'c> Wanted<'c> {
    /// Works out what the rules of `config` use.
    pub fn new(config: &'c Config) -> Self {
        use Variable::{Caller, ContentLength, Cookie, Header, Tier};
        let rules = &config.tree.rules;
        let headers = rules.iter().flat_map(variables).any(|variable| {
            matches!(variable, Header(_) | Cookie(_) | ContentLength | Caller | Tier)
        });
        let plans = rules.iter().flat_map(|rule| {
            let plans = rule.policy.plans.all.iter().enumerate();
            plans.map(|(index, plan)| ((rule.first_of_name, plan.label.as_str()), index as u32))
        });
        let plans = plans.collect();
        let rules = rules.iter().map(|rule| (rule.name.as_str(), rule.first_of_name)).collect();
        Self { headers, rules, plans }
    }
}

impl Detail {
    /// Every level, in the order of its discriminant.
    pub const ALL: [Self; 5] =
        [Self::Common, Self::Combined, Self::Hashes, Self::Redacted, Self::Headers];

    fn has(self, variable: &Variable, callers: &Callers) -> bool {
        match variable {
            Variable::Header(name) => match self {
                _ if name == HOST => true,
                Self::Common => false,
                Self::Combined | Self::Hashes => name == REFERER || name == USER_AGENT,
                Self::Redacted => !is_credential(name),
                Self::Headers => true,
            },
            Variable::Cookie(_) => self == Self::Headers,
            Variable::ContentLength => matches!(self, Self::Redacted | Self::Headers),
            // No log has these, and a logged token would have expired by now.
            Variable::Claim(_) | Variable::ClientName => false,
            Variable::Caller | Variable::Tier => {
                let mut sources = callers.api_keys.iter().flat_map(|keys| &keys.sources);
                callers.jwt.is_none() && sources.all(|source| self.has(source, callers))
            }
            _ => true,
        }
    }
}

impl Coverage {
    /// Works out what each rule needs, and turns `when_missing reject` into `skip` in the tree. A
    /// key that is missing only from the log must not count as a 400.
    pub fn take_over(config: &mut Config) -> io::Result<Self> {
        let callers = &config.callers;
        let lacks = lacks_by_name(&config.tree, callers);
        let needs = config.tree.rules.iter().map(|rule| {
            let Policy { key, options, .. } = &rule.policy;
            let has_key =
                |detail: Detail| key.parts.iter().flatten().all(|it| detail.has(it, callers));
            Needs {
                lacks: lacks[rule.first_of_name].map(Option::<&Variable>::cloned),
                has_key: Detail::ALL.map(has_key),
                rejects_missing: key.when_missing == WhenMissing::Reject && !options.dry_run,
            }
        });
        let coverage = Self(needs.collect());
        let tree = Arc::get_mut(&mut config.tree)
            .ok_or_else(|| io::Error::other("the rule tree is in use"))?;
        for key in tree.rules.iter_mut().map(|rule| &mut rule.policy.key) {
            if key.when_missing == WhenMissing::Reject {
                key.when_missing = WhenMissing::Skip;
            }
        }
        Ok(coverage)
    }

    /// A variable that the rule needs and lines of this `detail` do not have.
    pub fn lacks(&self, rule: usize, detail: Detail) -> Option<&Variable> {
        self.0[rule].lacks[detail as usize].as_ref()
    }

    /// Whether the key that the rule counts can be read from such a line.
    pub fn shows_key(&self, rule: usize, detail: Detail) -> bool {
        detail != Detail::Hashes || self.0[rule].has_key[detail as usize]
    }

    /// `claim` is what the rule made of the request as far as the line tells it.
    pub fn amend_claim(
        &self,
        (index, rule): (usize, &Rule),
        claim: Result<Claim, Skip>,
        record: &Record,
        info: &RequestInfo,
    ) -> Result<SmallVec<[Claim; 1]>, BadRequest> {
        let (needs, policy) = (&self.0[index], &rule.policy);
        let has_key = needs.has_key[record.detail as usize];
        if record.detail == Detail::Hashes && self.lacks(index, record.detail).is_some() {
            let logged = record.rules.iter().filter(|logged| logged.rule == rule.first_of_name);
            let claims = logged.map(|logged| {
                let cost = match policy.cost {
                    Cost::Request { default, .. } => logged.cost.unwrap_or(default),
                    Cost::Fixed(cost) | Cost::Response { reserve: cost, .. } => cost,
                };
                let (key, plan, interpretation) = (logged.key, logged.plan, Interpretation::NORMAL);
                Claim { key, plan, cost, interpretation }
            });
            return Ok(claims.collect());
        }
        match claim {
            Err(Skip::NoKey) if needs.rejects_missing && has_key => {
                Err(BadRequest::MissingKey("key".into()))
            }
            // `when_missing share` would put the whole log in one bucket.
            Ok(claim)
                if has_key || !policy.key.combinations(info, claim.interpretation)?.is_empty() =>
            {
                Ok(smallvec![claim])
            }
            _ => Ok(SmallVec::new()),
        }
    }
}

/// Every variable that a rule reads.
fn variables(rule: &Rule) -> impl Iterator<Item = &Variable> {
    let cost = match &rule.policy.cost {
        Cost::Request { variable, .. } => Some(variable),
        _ => None,
    };
    let tier = (!rule.policy.plans.tiers.is_empty()).then_some(&Variable::Tier);
    applicability_variables(rule).chain(cost).chain(tier)
}

/// Whether Caddy's log redacts this header by default.
pub fn is_credential(name: &HeaderName) -> bool {
    [AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE].contains(name)
}

/// The variables that decide whether a rule applies.
fn applicability_variables(rule: &Rule) -> impl Iterator<Item = &Variable> {
    let lines = rule.applicability.only.0.iter().chain(&rule.applicability.skip.0).flatten();
    rule.policy.key.parts.iter().flatten().chain(lines.map(|line| &line.variable))
}

/// By [`Detail`], the first variable that such a line lacks.
type Lacks<'t> = [Option<&'t Variable>; 5];

/// What lines lack for each rule name, at the index of the first rule with that name. Rules with
/// one name share buckets, so either all of them use logged hashes or none does.
fn lacks_by_name<'t>(tree: &'t Tree, callers: &Callers) -> Vec<Lacks<'t>> {
    let note = |lacks: &mut Lacks<'t>, variable: &'t Variable| {
        for detail in Detail::ALL.into_iter().filter(|detail| !detail.has(variable, callers)) {
            lacks[detail as usize].get_or_insert(variable);
        }
    };
    let mut by_name = vec![Lacks::default(); tree.rules.len()];
    for host in &tree.hosts {
        let rules = |scopes: &'t [Scope]| {
            scopes.iter().flat_map(|scope| &scope.rules).map(|index| &tree.rules[*index])
        };
        // A fallback applies only if no location's rule does, so it needs their variables too.
        let mut of_locations = Lacks::default();
        let enforced = rules(&host.scopes[1..]).filter(|rule| !rule.policy.options.dry_run);
        enforced
            .flat_map(applicability_variables)
            .for_each(|variable| note(&mut of_locations, variable));
        for rule in rules(&host.scopes) {
            let inherited =
                of_locations.into_iter().flatten().filter(|_| rule.applicability.fallback);
            for variable in variables(rule).chain(inherited) {
                note(&mut by_name[rule.first_of_name], variable);
            }
        }
    }
    by_name
}
