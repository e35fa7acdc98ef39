//! Many files as one stream in order of time.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};

use serde::Serialize;

use super::input::Input;
use super::{Record, Wanted};
use crate::time::WallTime;

/// Where lines are longer than this on average, fewer are held back.
const BYTES_A_LINE: usize = 1024;
const SHOWN_BYTES: usize = 200;

/// Always gives the earliest of the files' next lines.
pub struct Merge<'c> {
    inputs: Vec<Input>,
    wanted: Wanted<'c>,
    /// The turn of each is the index of its input.
    heads: BinaryHeap<Timed<Box<Record>>>,
    pub errors: InputErrors,
}

#[derive(Default)]
pub struct InputErrors {
    pub unreadable: u64,
    pub first_unreadable: Option<Unreadable>,
    /// Files that could not be read to their end.
    pub broken: Vec<String>,
}

#[derive(Serialize)]
pub struct Unreadable {
    pub file: String,
    pub line: u64,
    pub reason: &'static str,
    pub text: String,
}

/// Holds lines back, since servers write them when answers end.
pub struct Reorder {
    /// Most lines come in order, and need no heap.
    in_order: VecDeque<Timed<Box<Record>>>,
    stragglers: BinaryHeap<Timed<Box<Record>>>,
    most_lines: usize,
    bytes: usize,
    turns: u64,
}

/// The earliest is the greatest, and so the first out of a heap.
pub struct Timed<T> {
    pub time: WallTime,
    /// Breaks ties.
    pub turn: u64,
    pub item: T,
}

impl<'c> Merge<'c> {
    pub fn new(inputs: Vec<Input>, wanted: Wanted<'c>) -> Self {
        let mut merge =
            Self { inputs, wanted, heads: BinaryHeap::new(), errors: InputErrors::default() };
        (0..merge.inputs.len()).for_each(|index| merge.advance(index));
        merge
    }

    fn advance(&mut self, index: usize) {
        let (input, errors) = (&mut self.inputs[index], &mut self.errors);
        loop {
            let line = match input.next_line() {
                Ok(Some(line)) => line,
                Ok(None) => return,
                Err(error) => return errors.broken.push(input.describe(&error)),
            };
            let reason = match Record::parse(line, &self.wanted) {
                Ok(record) => {
                    let (time, turn) = (record.arrival, index as u64);
                    return self.heads.push(Timed { time, turn, item: Box::new(record) });
                }
                Err(reason) => reason,
            };
            errors.unreadable += 1;
            if errors.first_unreadable.is_none() {
                let text = String::from_utf8_lossy(&line[..line.len().min(SHOWN_BYTES)]).into();
                let (file, line) = (input.name.clone(), input.line_number);
                errors.first_unreadable = Some(Unreadable { file, line, reason, text });
            }
        }
    }
}

impl Iterator for Merge<'_> {
    type Item = Box<Record>;

    fn next(&mut self) -> Option<Box<Record>> {
        let head = self.heads.pop()?;
        self.advance(head.turn as usize);
        Some(head.item)
    }
}

impl Reorder {
    pub fn new(most_lines: usize) -> Self {
        let (in_order, stragglers) = Default::default();
        Self { in_order, stragglers, most_lines, bytes: 0, turns: 0 }
    }

    pub fn push(&mut self, record: Box<Record>) {
        self.bytes += record.size;
        self.turns += 1;
        let timed = Timed { time: record.arrival, turn: self.turns, item: record };
        match self.in_order.back().is_none_or(|last| last.time <= timed.time) {
            true => self.in_order.push_back(timed),
            false => self.stragglers.push(timed),
        }
    }

    /// The earliest line, if too much is held.
    pub fn pop_excess(&mut self) -> Option<Box<Record>> {
        let is_over = self.in_order.len() + self.stragglers.len() > self.most_lines
            || self.bytes > self.most_lines.saturating_mul(BYTES_A_LINE);
        is_over.then(|| self.pop())?
    }

    pub fn pop(&mut self) -> Option<Box<Record>> {
        let earliest = match self.stragglers.peek() > self.in_order.front() {
            true => self.stragglers.pop(),
            false => self.in_order.pop_front(),
        }?;
        self.bytes -= earliest.item.size;
        Some(earliest.item)
    }
}

impl<T> Ord for Timed<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.time, other.turn).cmp(&(self.time, self.turn))
    }
}

impl<T> PartialOrd for Timed<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Timed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for Timed<T> {}
