//! `tidegate replay`
//!
//! A line goes one way: `input` -> `record` -> `order` -> `engine` -> `tally` -> `report`.

mod coverage;
mod demand;
mod engine;
mod formats;
mod hosts;
pub mod input;
mod order;
mod record;
pub mod report;
mod settle;
mod suggest;
mod tally;

use std::io;

pub use coverage::Coverage;
pub use engine::Engine;
pub use hosts::HostFinder;
pub use order::{Merge, Reorder};
pub use record::{Record, Wanted};

/// Reads and sorts on a thread of its own, which is about half of the work.
pub fn in_order(
    merge: &mut Merge,
    mut reorder: Reorder,
    mut replay: impl FnMut(Box<Record>) -> io::Result<()>,
) -> io::Result<()> {
    const BATCH: usize = 256;
    let (sender, batches) = std::sync::mpsc::sync_channel::<Vec<_>>(4);
    let mut next = move || loop {
        if let Some(record) = reorder.pop_excess() {
            return Some(record);
        }
        match merge.next() {
            Some(record) => reorder.push(record),
            None => return reorder.pop(),
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let batches = std::iter::repeat_with(|| {
                std::iter::from_fn(&mut next).take(BATCH).collect::<Vec<_>>()
            });
            batches
                .take_while(|batch| !batch.is_empty())
                .try_for_each(|batch| sender.send(batch).ok())
        });
        batches.into_iter().flatten().try_for_each(&mut replay)
    })
}
