//! The README and docs/.

mod manual;
