//! Copying a matrix across. Every bit of every value is kept.

use super::Matrix;

/// Writes each column of `from` as a row of `to`, whose rows are `step` apart.
pub fn transpose(from: Matrix, to: &mut [f32], step: usize) {
    assert!(from.column_step == 1);

    #[cfg(target_arch = "x86_64")]
    if let crate::base::simd::Arch::Avx512(_) = *crate::base::simd::ARCH {
        // SAFETY: the processor has AVX-512.
        return unsafe { avx512::transpose(from, to, step) };
    }

    for row in 0..from.rows {
        for (to, &value) in to.chunks_mut(step).zip(from.row(row)) {
            to[row] = value;
        }
    }
}

#[cfg(target_arch = "x86_64")]
pub(super) mod avx512 {
    use std::arch::x86_64::*;

    use super::Matrix;

    pub const LANES: usize = 16;

    #[inline(always)]
    pub fn first_lanes(count: usize) -> __mmask16 {
        ((1_u32 << count.min(LANES)) - 1) as __mmask16
    }

    /// The first lanes of `from`; zeros where it is shorter than a register.
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn load(from: &[f32]) -> __m512 {
        // SAFETY: only the values of the slice are read.
        unsafe {
            match from.len() {
                0 => _mm512_setzero_ps(),
                LANES.. => _mm512_loadu_ps(from.as_ptr()),
                count => _mm512_maskz_loadu_ps(first_lanes(count), from.as_ptr()),
            }
        }
    }

    /// Writes as many lanes as fit.
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub fn store(lanes: __m512, to: &mut [f32]) {
        // SAFETY: only the values of the slice are written.
        unsafe { _mm512_mask_storeu_ps(to.as_mut_ptr(), first_lanes(to.len()), lanes) }
    }

    #[target_feature(enable = "avx512f")]
    pub fn transpose(from: Matrix, to: &mut [f32], step: usize) {
        for top in (0..from.rows).step_by(LANES) {
            let height = LANES.min(from.rows - top);
            for left in (0..from.columns).step_by(LANES) {
                let mut square = [_mm512_setzero_ps(); LANES];
                for (row, lanes) in square.iter_mut().enumerate() {
                    if row < height {
                        *lanes = load(&from.row(top + row)[left..]);
                    }
                }

                for (column, lanes) in turned(square).into_iter().enumerate() {
                    if left + column < from.columns {
                        store(lanes, &mut to[(left + column) * step + top..][..height]);
                    }
                }
            }
        }
    }

    /// Riffling the upper half of the rows with the lower, four times over, transposes them.
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn turned(mut rows: [__m512; LANES]) -> [__m512; LANES] {
        let early = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
        let late = _mm512_add_epi32(early, _mm512_set1_epi32(8));
        for _ in 0..4 {
            let old = rows;
            for row in 0..LANES / 2 {
                rows[2 * row] = _mm512_permutex2var_ps(old[row], early, old[row + LANES / 2]);
                rows[2 * row + 1] = _mm512_permutex2var_ps(old[row], late, old[row + LANES / 2]);
            }
        }
        rows
    }
}
