//! What the frozen image networks share. An image is a matrix with a row per pixel, so every
//! convolution is a matrix product, and a batch norm is only a scale and a shift.

use crate::base::matrix::{Matrix, Packed, add_to};
use crate::base::simd::vectorised;

pub const SIDE: usize = 224;
/// The channels that the stem gives, and the side of its filters.
pub const STEM: usize = 64;
const STEM_FILTER: usize = 7;
/// The mean and spread of ImageNet's three colours.
const COLOURS: [[f32; 2]; 3] = [[0.485, 0.229], [0.456, 0.224], [0.406, 0.225]];

/// Gives the tensor with torchvision's name and this shape, or says why not.
pub type Source<'a> = &'a mut dyn FnMut(&str, &[usize]) -> Result<Vec<f32>, String>;

/// An ImageNet classifier up to its pooled features.
pub trait Network: Sized + Send + Sync + 'static {
    /// The word after `kind:`.
    const KIND: &str;
    const TITLE: &str;
    /// The published weights' name on the hub.
    const ON_HUB: &str;
    const FEATURES: usize;
    /// How the names of its blocks' tensors begin. A file with more of those is a deeper network's.
    const BLOCKS: &str;

    fn load(source: Source) -> Result<Self, String>;

    /// The features of a grey image from 0 to 1, of `SIDE` × `SIDE` pixels.
    fn features(&self, grey: &[f32]) -> Vec<f32>;
}

/// A batch norm and the ReLU after it.
pub struct Norm {
    pub scale: Vec<f32>,
    pub shift: Vec<f32>,
}

impl Norm {
    pub fn load(source: Source, name: &str, width: usize) -> Result<Self, String> {
        let mut part = |part: &str| source(&format!("{name}.{part}"), &[width]);
        let gain = part("weight")?;
        let bias = part("bias")?;
        let mean = part("running_mean")?;
        let variance = part("running_var")?;

        let scale: Vec<f32> =
            (0..width).map(|at| gain[at] / (variance[at] + 1e-5).sqrt()).collect();
        let shift = (0..width).map(|at| bias[at] - mean[at] * scale[at]).collect();
        Ok(Self { scale, shift })
    }

    pub fn width(&self) -> usize {
        self.scale.len()
    }

    /// Takes as many values as it has channels.
    #[inline(always)]
    pub fn apply(&self, pixel: &[f32], out: &mut [f32]) {
        let channels = self.scale.iter().zip(&self.shift);
        for ((out, value), (scale, shift)) in out.iter_mut().zip(pixel).zip(channels) {
            *out = (value * scale + shift).max(0.0);
        }
    }

    /// Applies the norm, and takes the mean of each square of `pool` × `pool` pixels.
    pub fn pooled(&self, image: &[f32], side: usize, pool: usize) -> Vec<f32> {
        let width = self.width();
        let smaller = side / pool;
        let mut means = vec![0.0; smaller * smaller * width];
        let mut active = vec![0.0; width];

        vectorised!(for (at, pixel) in image.chunks_exact(width).enumerate() {
            self.apply(pixel, &mut active);
            let square = at / side / pool * smaller + at % side / pool;
            add_to(&mut means[square * width..], &active);
        });
        for sum in &mut means {
            *sum /= (pool * pool) as f32;
        }
        means
    }
}

/// A convolution's weight, from torchvision's `[outputs, inputs, side, side]` to
/// `[side, side, inputs, outputs]`: a row for each value of its input's patch.
pub fn filters(source: Source, name: &str, shape: [usize; 4]) -> Result<Vec<f32>, String> {
    let [outputs, inputs, side, _] = shape;
    let weight = source(&format!("{name}.weight"), &shape)?;

    let mut rows = Vec::with_capacity(weight.len());
    for tap in 0..side * side {
        for input in 0..inputs {
            for output in 0..outputs {
                rows.push(weight[(output * inputs + input) * side * side + tap]);
            }
        }
    }
    Ok(rows)
}

/// The 7 × 7 convolution and the 3 × 3 maximum, each with a stride of 2.
pub struct Stem {
    weight: Packed,
    norm: Norm,
}

impl Stem {
    pub fn load(source: Source, convolution: &str, norm: &str) -> Result<Self, String> {
        let weight = filters(source, convolution, [STEM, COLOURS.len(), STEM_FILTER, STEM_FILTER])?;
        Ok(Self {
            weight: Packed::new(Matrix::new(&weight, STEM)),
            norm: Norm::load(source, norm, STEM)?,
        })
    }

    /// From `SIDE` × `SIDE` grey pixels to a quarter of that side, with `STEM` channels.
    pub fn apply(&self, grey: &[f32]) -> Vec<f32> {
        const MARGIN: usize = STEM_FILTER / 2;
        const LINE: usize = SIDE + 2 * MARGIN;
        const PATCH_ROW: usize = STEM_FILTER * COLOURS.len();
        const PATCH: usize = STEM_FILTER * PATCH_ROW;
        const HALF: usize = SIDE / 2;
        const QUARTER: usize = SIDE / 4;

        let mut padded = vec![[0.0; 3]; LINE * LINE];
        for (at, value) in grey.iter().enumerate() {
            let place = (at / SIDE + MARGIN) * LINE + at % SIDE + MARGIN;
            padded[place] = COLOURS.map(|[mean, sd]| (value - mean) / sd);
        }

        // The pooled rows, or columns, whose maximum takes in this one.
        let covering = |at: usize| at / 2..at.div_ceil(2).min(QUARTER - 1) + 1;
        let mut patches = vec![0.0; HALF * PATCH];
        let mut sums = vec![0.0; HALF * STEM];
        let mut active = [0.0; STEM];
        // Nothing is negative after the ReLU, so a maximum can start at zero.
        let mut pooled = vec![0.0_f32; QUARTER * QUARTER * STEM];
        for y in 0..HALF {
            for (at, out) in patches.chunks_exact_mut(PATCH_ROW).enumerate() {
                let first = (2 * y + at % STEM_FILTER) * LINE + 2 * (at / STEM_FILTER);
                out.copy_from_slice(padded[first..][..STEM_FILTER].as_flattened());
            }
            self.weight.multiply(Matrix::new(&patches, PATCH), 0, &mut sums);

            vectorised!(for (x, pixel) in sums.chunks_exact(STEM).enumerate() {
                self.norm.apply(pixel, &mut active);
                for row in covering(y) {
                    for column in covering(x) {
                        let tops = &mut pooled[(row * QUARTER + column) * STEM..];
                        for (top, value) in tops.iter_mut().zip(active) {
                            *top = top.max(value);
                        }
                    }
                }
            });
        }
        pooled
    }
}

/// Compares a network with torchvision's or timm's, on weights and an image that are a pattern.
#[cfg(test)]
pub fn assert_features<N: Network>(expected: &[f32]) {
    use crate::training::testing::pattern;

    let mut source = |name: &str, shape: &[usize]| {
        let (centre, spread) = match (shape, name.rsplit('.').next().unwrap()) {
            ([_, rest @ ..], _) if !rest.is_empty() => {
                (0.0, (6.0 / rest.iter().product::<usize>() as f32).sqrt())
            }
            (_, "weight" | "running_var") => (1.0, 0.5),
            _ => (0.0, 0.3),
        };
        let values = pattern(name, shape.iter().product());
        Ok(values.into_iter().map(|value| centre + spread * value).collect())
    };
    let network = N::load(&mut source).unwrap();

    let grey: Vec<f32> = pattern("image", SIDE * SIDE).into_iter().map(f32::abs).collect();
    crate::testing::assert_close(&network.features(&grey), expected, 1e-4);
}
