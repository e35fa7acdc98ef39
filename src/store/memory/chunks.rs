//! An array stored in chunks of one size.
//!
//! Thousands of plain vectors growing in step would leave the allocator with blocks of every size that
//! they had passed through, which is half as much memory again.

use std::ops::{Index, IndexMut};

const CHUNK: usize = 16;

/// A fixed-length array.
pub(super) struct Chunks<T>(Box<[Box<[T]>]>);

impl<T> Default for Chunks<T> {
    fn default() -> Self {
        Self(Box::default())
    }
}

impl<T: Default> Chunks<T> {
    /// With at least `len` items.
    pub fn new(len: usize) -> Self {
        let len = Self::fitting(len);
        let chunk = |start| (start..len.min(start + CHUNK)).map(|_| T::default()).collect();
        Self((0..len).step_by(CHUNK).map(chunk).collect())
    }
}

impl<T> Chunks<T> {
    /// The length that [`Chunks::new`] gives for `len`: whole chunks, or a power of two below one.
    pub fn fitting(len: usize) -> usize {
        if len < CHUNK { len.next_power_of_two() } else { len.next_multiple_of(CHUNK) }
    }

    pub fn len(&self) -> usize {
        self.0.last().map_or(0, |last| (self.0.len() - 1) * CHUNK + last.len())
    }

    #[inline]
    pub fn get(&self, at: usize) -> Option<&T> {
        self.0.get(at / CHUNK)?.get(at % CHUNK)
    }

    #[inline]
    pub fn get_mut(&mut self, at: usize) -> Option<&mut T> {
        self.0.get_mut(at / CHUNK)?.get_mut(at % CHUNK)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().flatten()
    }

    pub fn into_iter(self) -> impl Iterator<Item = T> {
        self.0.into_iter().flatten()
    }
}

impl<T> Index<usize> for Chunks<T> {
    type Output = T;

    #[inline]
    fn index(&self, at: usize) -> &T {
        &self.0[at / CHUNK][at % CHUNK]
    }
}

impl<T> IndexMut<usize> for Chunks<T> {
    #[inline]
    fn index_mut(&mut self, at: usize) -> &mut T {
        &mut self.0[at / CHUNK][at % CHUNK]
    }
}
