//! What only one store does. `limiter` tests what they all do.

mod redis;
mod state_file;
