//! Finds the host and locations of a request.

mod claims;
mod hosts;
mod locations;
mod rewrite;

use std::net::SocketAddr;

use crate::request::RequestInfo;
use crate::rules::Rule;
pub use claims::{Claim, Skip};
pub use hosts::HostName;
use hosts::Hosts;
pub use locations::{Action, Host, Route, Scope, Segment, describe_action};
pub use rewrite::{Edits, Rewrites};

/// A configuration's hosts, locations and rules, compiled once and never changed.
#[derive(Default)]
pub struct Tree {
    pub selectors: Hosts,
    pub hosts: Vec<Host>,
    pub rules: Vec<Rule>,
}

impl Tree {
    /// The host and locations of a request that arrived at `local`.
    pub fn route(&self, local: SocketAddr, info: &RequestInfo) -> Option<Route<'_>> {
        Some(self.hosts[self.selectors.find(local, &info.host)?].route(&info.path))
    }
}
