//! What a client is told about its limits.

mod formats;
mod headers;

use super::*;
