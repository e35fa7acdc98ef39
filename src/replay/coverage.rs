//! Which rules a line can feed, and what stands in where it cannot.

use std::io;
use std::sync::Arc;

use http::HeaderName;
use http::header::{AUTHORIZATION, COOKIE, HOST, PROXY_AUTHORIZATION, REFERER, USER_AGENT};

use super::Record;
use crate::config::Config;
use crate::request::caller::Callers;
use crate::request::path::Interpretation;
use crate::request::{BadRequest, RequestInfo, Variable};
use crate::routing::{Claim, Scope, Skip, Tree};
use crate::rules::{Cost, Rule, WhenMissing};

/// How much a line tells of its request's headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    Common,
    /// `Referer` and `User-Agent`.
    Combined,
    /// Those two, and what each rule claimed.
    Hashes,
    /// All but credentials.
    Redacted,
    Headers,
}

/// For each rule of the tree.
pub struct Coverage(Vec<Needs>);

struct Needs {
    /// By [`Detail`], a variable that the rule depends on and such a line lacks.
    lacks: [Option<Variable>; 5],
    /// By [`Detail`], whether such a line has the whole key.
    has_key: [bool; 5],
    rejects_missing: bool,
}

impl Detail {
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
            // A token that was valid then has expired by now.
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
    /// Takes `when_missing reject` out of the tree: a key that only the log lacks earns no 400.
    pub fn take_over(config: &mut Config) -> io::Result<Self> {
        let lacks = lacks_by_name(&config.tree, &config.callers);
        let of_rule = |rule: &Rule| Needs::of(rule, lacks[rule.first_of_name], &config.callers);
        let needs = config.tree.rules.iter().map(of_rule).collect();
        let tree = Arc::get_mut(&mut config.tree)
            .ok_or_else(|| io::Error::other("the rule tree is in use"))?;
        for key in tree.rules.iter_mut().map(|rule| &mut rule.policy.key) {
            if key.when_missing == WhenMissing::Reject {
                key.when_missing = WhenMissing::Skip;
            }
        }
        Ok(Self(needs))
    }

    pub fn lacks(&self, rule: usize, detail: Detail) -> Option<&Variable> {
        self.0[rule].lacks[detail as usize].as_ref()
    }

    /// Whether the key that the rule counts can be read from such a line.
    pub fn shows_key(&self, rule: usize, detail: Detail) -> bool {
        detail != Detail::Hashes || self.0[rule].has_key[detail as usize]
    }

    /// `claim` is what the rule made of the request as far as the line tells it.
    pub fn recall(
        &self,
        (index, rule): (usize, &Rule),
        claim: Result<Claim, Skip>,
        record: &Record,
        info: &RequestInfo,
    ) -> Result<Option<Claim>, BadRequest> {
        let (needs, policy) = (&self.0[index], &rule.policy);
        let has_key = needs.has_key[record.detail as usize];
        if record.detail == Detail::Hashes && self.lacks(index, record.detail).is_some() {
            let Some(logged) = record.logged(rule.first_of_name) else { return Ok(None) };
            let cost = match policy.cost {
                Cost::Request { default, .. } => logged.cost.unwrap_or(default),
                Cost::Fixed(cost) | Cost::Response { reserve: cost, .. } => cost,
            };
            let (key, plan, interpretation) = (logged.key, logged.plan, Interpretation::NORMAL);
            return Ok(Some(Claim { key, plan, cost, interpretation }));
        }
        match claim {
            Err(Skip::NoKey) if needs.rejects_missing && has_key => {
                Err(BadRequest::MissingKey("key".into()))
            }
            // `when_missing share` would put the whole log in one bucket.
            Ok(claim) if has_key || policy.key.read(info, claim.interpretation, |_| ())? => {
                Ok(Some(claim))
            }
            _ => Ok(None),
        }
    }
}

impl Needs {
    fn of(rule: &Rule, lacks: Lacks, callers: &Callers) -> Self {
        let key = &rule.policy.key;
        Self {
            lacks: lacks.map(Option::<&Variable>::cloned),
            has_key: Detail::ALL
                .map(|detail| key.parts.iter().flatten().all(|it| detail.has(it, callers))),
            rejects_missing: key.when_missing == WhenMissing::Reject
                && !rule.policy.options.dry_run,
        }
    }
}

/// All that a rule reads of a request.
pub fn variables(rule: &Rule) -> impl Iterator<Item = &Variable> {
    let cost = match &rule.policy.cost {
        Cost::Request { variable, .. } => Some(variable),
        _ => None,
    };
    let tier = (!rule.policy.plans.tiers.is_empty()).then_some(&Variable::Tier);
    reach_variables(rule).chain(cost).chain(tier)
}

pub fn is_credential(name: &HeaderName) -> bool {
    [AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE].contains(name)
}

/// Those that say whether a rule applies.
fn reach_variables(rule: &Rule) -> impl Iterator<Item = &Variable> {
    let lines = rule.applicability.only.0.iter().chain(&rule.applicability.skip.0).flatten();
    rule.policy.key.parts.iter().flatten().chain(lines.map(|line| &line.variable))
}

/// By [`Detail`], the first variable that such a line lacks.
type Lacks<'t> = [Option<&'t Variable>; 5];

/// At the first rule of each name. Namesakes share buckets, so either all go by logged hashes or
/// none does.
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
        // A fallback also depends on the rules that it gives way to.
        let mut of_rivals = Lacks::default();
        let rivals = rules(&host.scopes[1..]).filter(|rule| !rule.policy.options.dry_run);
        rivals.flat_map(reach_variables).for_each(|variable| note(&mut of_rivals, variable));
        for rule in rules(&host.scopes) {
            let inherited = of_rivals.into_iter().flatten().filter(|_| rule.applicability.fallback);
            for variable in variables(rule).chain(inherited) {
                note(&mut by_name[rule.first_of_name], variable);
            }
        }
    }
    by_name
}
