//! The rule tree: which rules apply to a request, under what key, and what they answer.

mod condition;
mod cost;
pub mod describe;
mod key;
mod plans;
mod response_options;
mod rule;

pub use condition::{Conditions, Line, Pattern};
pub use cost::{Cost, CostSource, Statuses, amount};
pub use key::{Key, Part, WhenMissing};
pub use plans::{Plan, Plans};
pub use response_options::{CustomBody, HeaderStyle, RefusalOptions, RefusalTexts};
pub use rule::{Applicability, Policy, Rule};
