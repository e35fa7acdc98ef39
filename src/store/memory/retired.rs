//! Frees large registries on a thread of their own.
//!
//! The last owner of a registry that a reload has replaced can be any thread, such as a worker that
//! ends a long request. Freeing a million buckets there would stop its other requests.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use super::page::Page;
use super::pages::Pages;

/// So many buckets are freed between two pauses: far faster than requests can make them, which
/// bounds the queue.
const STEP: usize = 4000;
const PAUSE: Duration = Duration::from_micros(400);

/// What is still to be freed, or `None` while the thread is not running.
static QUEUE: Mutex<Option<Vec<Pages>>> = Mutex::new(None);

/// Frees `pages` in the background, or here if no thread can be started.
pub(super) fn free(pages: Pages) {
    let mut queue = queue();
    if queue.is_some() || thread::Builder::new().name("free".into()).spawn(run).is_ok() {
        queue.get_or_insert_default().push(pages);
    }
}

fn run() {
    let freed = std::cell::Cell::new(0);
    while let Some(pages) = next() {
        let free = |page: &mut Page| {
            freed.set(freed.get() + std::mem::take(page).into_entries().count());
        };
        pages.visit(|_| true, free, &mut || {
            if freed.get() >= STEP {
                freed.set(0);
                thread::sleep(PAUSE);
            }
        });
    }
}

fn next() -> Option<Pages> {
    let mut queue = queue();
    queue.take_if(|waiting| waiting.is_empty());
    queue.as_mut()?.pop()
}

fn queue() -> MutexGuard<'static, Option<Vec<Pages>>> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::super::tests::{filled, one_in, retention};
    use super::*;

    #[test]
    fn the_last_owner_of_a_large_registry_leaves_it_to_the_thread() {
        let registry = filled(retention(one_in(1), 5000, false));
        // With the queue open and no thread running, whatever is handed over stays in it.
        loop {
            if let idle @ None = &mut *queue() {
                *idle = Some(Vec::new());
                break;
            }
            thread::sleep(PAUSE);
        }
        drop(registry);
        let count = |pages: &Pages| {
            let mut count = 0;
            pages.visit_all(|page| count += page.entries().count());
            count
        };
        assert!(queue().iter().flatten().any(|pages| count(pages) == 5000));
        run();
    }
}
