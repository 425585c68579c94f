//! What the bfloat16 instructions do, one number at a time.

use crate::base::matrix::Matrix;

/// The bits of the nearest bfloat16; of two, the even one.
fn rounded(value: f32) -> u32 {
    const QUIET_NAN: u32 = 0x7fc0;
    let bits = value.to_bits();
    if value.is_nan() { QUIET_NAN } else { (bits + 0x7fff + (bits >> 16 & 1)) >> 16 }
}

fn pair(first: f32, second: f32) -> f32 {
    f32::from_bits(rounded(first) | rounded(second) << 16)
}

/// The two numbers of a pair.
#[inline(always)]
pub fn halves(pair: f32) -> (f32, f32) {
    (f32::from_bits(pair.to_bits() << 16), f32::from_bits(pair.to_bits() & 0xffff_0000))
}

pub fn pair_columns(from: Matrix, to: &mut [f32]) {
    let neighbours = (0..from.rows).flat_map(|row| from.row(row).chunks(2));
    for (to, two) in to.iter_mut().zip(neighbours) {
        *to = pair(two[0], two.get(1).copied().unwrap_or(0.0));
    }
}

pub fn pair_rows(from: Matrix, to: &mut [f32], step: usize) {
    for row in (0..from.rows).step_by(2) {
        for column in 0..from.columns {
            let second = if row + 1 < from.rows { from.row(row + 1)[column] } else { 0.0 };
            to[row / 2 * step + column] = pair(from.row(row)[column], second);
        }
    }
}

pub fn multiply(left: Matrix, right: Matrix, out: &mut [f32], out_step: usize, add: bool) {
    for row in 0..left.rows {
        let out = &mut out[row * out_step..][..right.columns];
        if !add {
            out.fill(0.0);
        }

        for depth in 0..left.columns {
            let own = halves(left.values[row * left.row_step + depth * left.column_step]);
            for (sum, &pair) in out.iter_mut().zip(right.row(depth)) {
                let other = halves(pair);
                *sum += own.0 * other.0 + own.1 * other.1;
            }
        }
    }
}
