//! Cutting a range of indices into the shares of tasks and the blocks of loops.

use std::ops::Range;

/// The elements that one task of a memory-bound op takes: enough to pay for handing the task out.
pub const TASK_ELEMENTS: usize = 1 << 14;

/// Stretch `index` of `0..count`, cut into lengths of `length`.
#[inline(always)]
pub fn stretch(index: usize, length: usize, count: usize) -> Range<usize> {
    index * length..count.min((index + 1) * length)
}

/// `range`, cut into lengths of `length`.
#[inline(always)]
pub fn pieces(range: Range<usize>, length: usize) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(length).map(move |start| start..range.end.min(start + length))
}

/// A length of at most `most` that cuts `count` evenly, into a number of stretches that the threads share evenly.
pub fn even_length(count: usize, most: usize, threads: usize) -> usize {
    count.div_ceil(count.div_ceil(most).next_multiple_of(threads))
}
