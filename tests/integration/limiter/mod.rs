//! What every algorithm and option does, whichever store keeps the buckets.
//!
//! A test is a function of a [`Store`], listed in its file's `on_every_store!`. One that is left
//! out of the list is dead code, which the linter refuses.
//!
//! A shared store may refund, settle and free a slot after the response, may repeat a refusal for
//! up to a second, and keeps its state across reloads. So these tests poll wherever something must
//! come back, and leave what only memory does to `registries` and `server::reload`.

/// Makes a `#[test]` of each function for each store, in a module named for the store.
///
/// To add a store, give [`Store`] a constructor and name it in the last rule.
macro_rules! on_every_store {
    (@ $store:ident: $($test:ident)*) => {
        mod $store {
            $(#[test]
            fn $test() {
                super::$test(&super::Store::$store());
            })*
        }
    };
    ($($test:ident),* $(,)?) => {
        on_every_store!(@ memory: $($test)*);
        on_every_store!(@ redis: $($test)*);
        on_every_store!(@ cluster: $($test)*);
    };
}

pub mod fixtures;

mod algorithms;
mod bans;
mod concurrency;
mod delay;
mod dry_run;
mod moved_clock;
mod registries;
mod reloads;
mod response;
mod rules;
mod steps;
mod telemetry;
mod token_bucket;

use std::thread;
use std::time::Duration;

use crate::support::*;
use fixtures::*;
