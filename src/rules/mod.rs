//! The rule tree: which rules apply to a request, under what key, and what they answer.

mod condition;
mod cost;
pub mod describe;
mod key;
mod plans;
mod response_options;
mod rule;

pub use condition::{Conditions, Line, Pattern};
pub use cost::{Cost, Figure, Statuses, amount};
pub use key::{Key, Part, WhenMissing};
pub use plans::{Plan, Plans};
pub use response_options::{CustomBody, Denial, HeaderStyle, Texts};
pub use rule::{Policy, Reach, Rule};
