//! TLS from clients.

mod client_certificates;
mod termination;

use crate::support::proxying::*;
use crate::support::*;
