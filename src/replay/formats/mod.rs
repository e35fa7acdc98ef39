//! One file for each layout of access log.

pub mod combined;
pub mod json;
