//! Fills new buffers in parallel, a piece per task. The pieces do not depend on the threads.

use std::mem::MaybeUninit;
use std::ops::Range;

use rayon::prelude::*;

/// Makes `N` buffers of these lengths in parallel. Each task gets its number and its piece of each
/// buffer, zeroed just then: zeroing whole buffers first would be one thread's work, and a trip to
/// memory.
pub fn in_tasks<const N: usize, R: Send>(
    lengths: [usize; N],
    piece: usize,
    task: impl Fn(usize, [&mut [f32]; N]) -> R + Sync,
) -> ([Vec<f32>; N], Vec<R>) {
    in_pieces(lengths, [piece; N], task)
}

/// [`in_tasks`] with a length of piece for each buffer.
pub fn in_pieces<const N: usize, R: Send>(
    lengths: [usize; N],
    pieces: [usize; N],
    task: impl Fn(usize, [&mut [f32]; N]) -> R + Sync,
) -> ([Vec<f32>; N], Vec<R>) {
    let mut buffers = lengths.map(Vec::<f32>::with_capacity);
    let mut spare: Vec<_> = buffers
        .iter_mut()
        .enumerate()
        .map(|(at, buffer)| {
            buffer.spare_capacity_mut()[..lengths[at]].chunks_mut(pieces[at].max(1))
        })
        .collect();

    // A buffer that is shorter than the others gives the last tasks empty pieces.
    let count = spare.iter().map(ExactSizeIterator::len).max().unwrap_or(0);
    let tasks: Vec<[&mut [MaybeUninit<f32>]; N]> = (0..count)
        .map(|_| std::array::from_fn(|at| spare[at].next().unwrap_or_default()))
        .collect();

    let results = tasks
        .into_par_iter()
        .enumerate()
        .map(|(number, pieces)| task(number, pieces.map(zeroed)))
        .collect();

    for (buffer, length) in buffers.iter_mut().zip(lengths) {
        // SAFETY: the pieces cover these elements, and `zeroed` has been through every piece.
        unsafe { buffer.set_len(length) };
    }
    (buffers, results)
}

fn zeroed(piece: &mut [MaybeUninit<f32>]) -> &mut [f32] {
    piece.fill(MaybeUninit::new(0.0));
    // SAFETY: every element has just been written.
    unsafe { piece.assume_init_mut() }
}

/// [`in_tasks`] for one matrix. Each task gets a range of `task_rows` rows, and their values.
pub fn by_rows(
    rows: usize,
    columns: usize,
    task_rows: usize,
    task: impl Fn(Range<usize>, &mut [f32]) + Sync,
) -> Vec<f32> {
    let ([values], _) = in_tasks([rows * columns], task_rows * columns, |number, [out]| {
        let first = number * task_rows;
        task(first..first + out.len() / columns, out)
    });
    values
}
