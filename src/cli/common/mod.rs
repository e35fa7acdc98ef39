//! What several commands share.

mod admin_client;
mod config_flags;

pub use admin_client::{Client, items, json_for_a_terminal, printable, text};
pub use config_flags::{Additions, socket_address};
