//! Upstreams that fail: scripted ones that break at any byte, and real ones.

mod case;
mod client;
mod response;
mod seeded;
mod upstream;

use std::thread;

use super::*;
