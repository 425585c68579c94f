//! Pairing and multiplying with AVX-512's bfloat16 extension. Each function does what its twin in
//! `portable` does, apart from the order of sums, and from taking subnormal numbers as zero.

use std::arch::x86_64::*;
use std::mem::transmute;

use crate::base::matrix::Matrix;
use crate::base::matrix::transpose::avx512::{LANES, first_lanes, load, store};

/// The most registers that a tile is wide.
const WIDEST: usize = 5;

/// The 32 numbers of two registers, rounded, one after another.
#[inline]
#[target_feature(enable = "avx512f,avx512bf16")]
fn rounded(first: __m512, second: __m512) -> __m512 {
    // SAFETY: both types are 512 bits of any value.
    unsafe { transmute(_mm512_cvtne2ps_pbh(second, first)) }
}

#[target_feature(enable = "avx512f,avx512bf16")]
pub fn pair_columns(from: Matrix, to: &mut [f32]) {
    for (row, to) in to.chunks_exact_mut(from.columns.div_ceil(2)).take(from.rows).enumerate() {
        let (whole, rest) = from.row(row).as_chunks::<{ 2 * LANES }>();
        let (to, to_rest) = to.split_at_mut(whole.len() * LANES);
        for (values, to) in whole.iter().zip(to.as_chunks_mut::<LANES>().0) {
            store(rounded(load(values), load(&values[LANES..])), to);
        }
        if !rest.is_empty() {
            store(rounded(load(rest), load(rest.get(LANES..).unwrap_or_default())), to_rest);
        }
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
pub fn pair_rows(from: Matrix, to: &mut [f32], step: usize) {
    // Word `n` takes the numbers `n` and `16 + n`.
    let lanes = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    let later = _mm512_add_epi32(lanes, _mm512_set1_epi32(LANES as i32));
    let order = _mm512_or_si512(lanes, _mm512_slli_epi32::<16>(later));

    let paired = |first, second| {
        let both = _mm512_castps_si512(rounded(first, second));
        _mm512_castsi512_ps(_mm512_permutexvar_epi16(order, both))
    };

    for row in (0..from.rows).step_by(2) {
        let to = &mut to[row / 2 * step..][..from.columns];
        if row + 1 == from.rows {
            for (first, to) in from.row(row).chunks(LANES).zip(to.chunks_mut(LANES)) {
                store(paired(load(first), _mm512_setzero_ps()), to);
            }
            break;
        }

        let (first, first_rest) = from.row(row).as_chunks::<LANES>();
        let (second, second_rest) = from.row(row + 1).as_chunks::<LANES>();
        let (to, to_rest) = to.as_chunks_mut::<LANES>();
        for ((first, second), to) in first.iter().zip(second).zip(to) {
            store(paired(load(first), load(second)), to);
        }
        if !to_rest.is_empty() {
            store(paired(load(first_rest), load(second_rest)), to_rest);
        }
    }
}

#[target_feature(enable = "avx512f,avx512bf16")]
pub fn multiply(left: Matrix, right: Matrix, out: &mut [f32], out_step: usize, add: bool) {
    let mut column = 0;
    while column < right.columns {
        // The registers that are left go into tiles of nearly equal width.
        let remaining = (right.columns - column).div_ceil(LANES);
        let width = remaining.div_ceil(remaining.div_ceil(WIDEST));
        let own = right.column_range(column..right.columns.min(column + width * LANES));

        // A tile's sums and one row of `right` must all fit in 32 registers.
        let out = &mut out[column..];
        match width {
            1 => tiles::<8, 1>(left, own, out, out_step, add),
            2 => tiles::<8, 2>(left, own, out, out_step, add),
            3 => tiles::<8, 3>(left, own, out, out_step, add),
            4 => tiles::<6, 4>(left, own, out, out_step, add),
            _ => tiles::<5, 5>(left, own, out, out_step, add),
        }
        column += width * LANES;
    }
}

/// The product with a right factor that is `WIDTH` registers wide, `ROWS` rows at a time.
#[inline(never)]
#[target_feature(enable = "avx512f,avx512bf16")]
fn tiles<const ROWS: usize, const WIDTH: usize>(
    left: Matrix,
    right: Matrix,
    out: &mut [f32],
    out_step: usize,
    add: bool,
) {
    // The loops below use pointers, and rely on these.
    let depth = left.columns;
    assert!(right.columns.div_ceil(LANES) == WIDTH && left.rows > 0 && depth > 0);
    assert!((left.rows - 1) * left.row_step + (depth - 1) * left.column_step < left.values.len());
    assert!((depth - 1) * right.row_step + right.columns <= right.values.len());
    assert!((left.rows - 1) * out_step + right.columns <= out.len());

    let mut masks = [!0; WIDTH];
    masks[WIDTH - 1] = first_lanes(right.columns - (WIDTH - 1) * LANES);

    for first in (0..left.rows).step_by(ROWS) {
        // A tile that overhangs the last row repeats it, and stores nothing for the repeats.
        let mut starts = [left.values.as_ptr(); ROWS];
        for (row, start) in starts.iter_mut().enumerate() {
            *start = start.wrapping_add((first + row).min(left.rows - 1) * left.row_step);
        }

        let mut sums = [[_mm512_setzero_ps(); WIDTH]; ROWS];
        for at in 0..depth {
            let mut factors = [_mm512_setzero_ps(); WIDTH];
            for (register, factor) in factors.iter_mut().enumerate() {
                let offset = at * right.row_step + register * LANES;
                // SAFETY: the lanes of the mask are columns of `right`, in one of its rows.
                *factor = unsafe {
                    _mm512_maskz_loadu_ps(masks[register], right.values.as_ptr().add(offset))
                };
            }

            for (sums, start) in sums.iter_mut().zip(starts) {
                // SAFETY: this row and column are inside `left`.
                let pair = _mm512_set1_ps(unsafe { *start.add(at * left.column_step) });
                for (sum, factor) in sums.iter_mut().zip(factors) {
                    *sum = _mm512_dpbf16_ps(*sum, as_pairs(pair), as_pairs(factor));
                }
            }
        }

        for (row, sums) in sums.into_iter().enumerate() {
            if first + row < left.rows {
                for (register, mut sum) in sums.into_iter().enumerate() {
                    // SAFETY: the lanes of the mask are columns of the result, in one of its rows.
                    unsafe {
                        let to = out.as_mut_ptr().add((first + row) * out_step + register * LANES);
                        if add {
                            sum = _mm512_add_ps(sum, _mm512_maskz_loadu_ps(masks[register], to));
                        }
                        _mm512_mask_storeu_ps(to, masks[register], sum);
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn as_pairs(words: __m512) -> __m512bh {
    // SAFETY: both types are 512 bits of any value.
    unsafe { transmute(words) }
}
