//! A 3 × 3 convolution by Winograd's F(2 × 2, 3 × 3) (Lavin and Gray 2016): `Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A`
//! gives 2 × 2 outputs from a tile `d` of 4 × 4 inputs, in 16 products where the definition has 36.
//! Over the channels, each of the 16 is a matrix product. Larger tiles would round far worse.

use crate::base::matrix::{Matrix, Packed};
use crate::base::simd::{Simd, V, dispatch};
use crate::recording::pieces;

const POINTS: usize = 16;
/// So many tiles are transformed at a time, which keeps them in the cache.
const TILES: usize = 54;
/// Keeps the 16 matrices from lying a power of two apart, where they would share cache lines.
const GAP: usize = 16;
const G: [[f32; 3]; 4] = [[1.0, 0.0, 0.0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.0, 0.0, 1.0]];

/// Filters with a stride of 1, on an image with a margin of zeros.
pub struct Winograd {
    /// Of the input and of the output. It is a multiple of 16.
    channels: usize,
    /// `[channels, channels]` for each point of a tile.
    points: Vec<Packed>,
}

/// `Bᵀ d`.
#[inline(always)]
fn spread<S: Simd>([a, b, c, d]: [V<S>; 4]) -> [V<S>; 4] {
    [a - c, b + c, c - b, b - d]
}

/// `Aᵀ m`.
#[inline(always)]
fn gather<S: Simd>([a, b, c, d]: [V<S>; 4]) -> [V<S>; 2] {
    [a + b + c, b - c - d]
}

/// Writes `Bᵀ d B` of a tile's `pixels` to `out`, the points `step` apart.
#[inline(always)]
fn transform_input<S: Simd>(s: S, pixels: [&[f32]; POINTS], out: &mut [f32], step: usize) {
    let lanes = V::<S>::LANES;
    for at in (0..pixels[0].len()).step_by(lanes) {
        let mut rows = [[V::splat(s, 0.0); 4]; 4];
        for (y, row) in rows.iter_mut().enumerate() {
            for (x, value) in row.iter_mut().enumerate() {
                *value = V::load(s, &pixels[4 * y + x][at..at + lanes]);
            }
            *row = spread(*row);
        }

        let [a, b, c, d] = rows;
        for x in 0..4 {
            for (y, value) in spread([a[x], b[x], c[x], d[x]]).into_iter().enumerate() {
                value.store(&mut out[(4 * y + x) * step + at..][..lanes]);
            }
        }
    }
}

/// Writes `Aᵀ m A` of a tile's `points`, which are `step` apart, to its four `places` in `out`.
#[inline(always)]
fn transform_output<S: Simd>(
    s: S,
    points: &[f32],
    step: usize,
    channels: usize,
    places: [Option<usize>; 4],
    out: &mut [f32],
) {
    let lanes = V::<S>::LANES;
    for at in (0..channels).step_by(lanes) {
        let mut rows = [[V::splat(s, 0.0); 2]; 4];
        for (y, row) in rows.iter_mut().enumerate() {
            let mut values = [V::splat(s, 0.0); 4];
            for (x, value) in values.iter_mut().enumerate() {
                *value = V::load(s, &points[(4 * y + x) * step + at..][..lanes]);
            }
            *row = gather(values);
        }

        let [a, b, c, d] = rows;
        for x in 0..2 {
            for (y, value) in gather([a[x], b[x], c[x], d[x]]).into_iter().enumerate() {
                if let Some(place) = places[2 * y + x] {
                    value.store(&mut out[place + at..][..lanes]);
                }
            }
        }
    }
}

impl Winograd {
    /// `weight` is `[3, 3, channels, channels]`, with the outputs last.
    pub fn new(weight: &[f32], channels: usize) -> Self {
        let point = |point: usize| {
            let mut sums = vec![0.0; channels * channels];
            for (tap, values) in weight.chunks_exact(channels * channels).enumerate() {
                let factor = G[point / 4][tap / 3] * G[point % 4][tap % 3];
                if factor != 0.0 {
                    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
                }
            }
            Packed::new(Matrix::new(&sums, channels))
        };
        Self { channels, points: (0..POINTS).map(point).collect() }
    }

    /// Convolves `side` × `side` pixels.
    pub fn apply(&self, image: &[f32], side: usize) -> Vec<f32> {
        let channels = self.channels;
        let across = side.div_ceil(2);
        // Where the pixel at `y` and `x` of a tile is, if it is inside the image.
        let place = |tile: usize, y: usize, x: usize| {
            let y = (2 * (tile / across) + y).checked_sub(1).filter(|&y| y < side)?;
            let x = (2 * (tile % across) + x).checked_sub(1).filter(|&x| x < side)?;
            Some((y * side + x) * channels)
        };

        let margin = vec![0.0; channels];
        let step = TILES.min(across * across) * channels + GAP;
        let mut inputs = vec![0.0; POINTS * step];
        let mut products = vec![0.0; POINTS * step];
        let mut out = vec![0.0; image.len()];
        for tiles in pieces(across * across, TILES) {
            for (row, tile) in tiles.clone().enumerate() {
                let pixels = std::array::from_fn(|at| match place(tile, at / 4, at % 4) {
                    Some(first) => &image[first..][..channels],
                    None => &margin[..],
                });
                dispatch!(s => transform_input(s, pixels, &mut inputs[row * channels..], step));
            }

            let length = tiles.len() * channels;
            for (at, weight) in self.points.iter().enumerate() {
                let left = Matrix::new(&inputs[at * step..][..length], channels);
                weight.multiply(left, 0, &mut products[at * step..][..length]);
            }

            for (row, tile) in tiles.enumerate() {
                let places = std::array::from_fn(|at| place(tile, at / 2 + 1, at % 2 + 1));
                let points = &products[row * channels..];
                dispatch!(s => transform_output(s, points, step, channels, places, &mut out));
            }
        }
        out
    }
}
