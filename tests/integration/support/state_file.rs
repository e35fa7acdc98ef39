//! State files.

use tempfile::TempDir;

use super::Setup;

/// A place for a state file that outlives the processes that use it.
pub struct State(pub TempDir);

impl State {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self) -> String {
        self.0.path().join("limits.state").display().to_string()
    }

    pub fn bytes(&self) -> Vec<u8> {
        std::fs::read(self.path()).unwrap()
    }

    pub fn given_to(&self, setup: Setup) -> Setup {
        setup.env("STATE_FILE", &self.path())
    }
}
