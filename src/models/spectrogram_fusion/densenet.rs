//! DenseNet-121 (Huang et al. 2017) up to its 1,024 pooled features, frozen, on the CPU.
//!
//! An image is a matrix with a row per pixel, so every convolution is a matrix product. A dense block
//! fills one matrix from left to right, and a batch norm after a convolution is folded into it.

use crate::base::matrix::{Matrix, Packed, TASK_ROWS, add_to};
use crate::base::simd::vectorised;
use crate::recording::pieces;

pub const SIDE: usize = 224;
pub const FEATURES: usize = 1024;
const BLOCKS: [usize; 4] = [6, 12, 24, 16];
const STEM: usize = 64;
const GROWTH: usize = 32;
const BOTTLENECK: usize = 4 * GROWTH;
/// The mean and spread of ImageNet's three colours.
const COLOURS: [[f32; 2]; 3] = [[0.485, 0.229], [0.456, 0.224], [0.406, 0.225]];

/// Gives the tensor with torchvision's name and this shape, or says why not.
pub type Source<'a> = &'a mut dyn FnMut(&str, &[usize]) -> Result<Vec<f32>, String>;

/// A batch norm and the ReLU after it.
struct Norm {
    scale: Vec<f32>,
    shift: Vec<f32>,
}

impl Norm {
    fn load(source: Source, name: &str, width: usize) -> Result<Self, String> {
        let mut part = |part: &str| source(&format!("features.{name}.{part}"), &[width]);
        let (gain, bias, mean, variance) =
            (part("weight")?, part("bias")?, part("running_mean")?, part("running_var")?);
        let scale: Vec<f32> = gain
            .iter()
            .zip(variance)
            .map(|(gain, variance)| gain / (variance + 1e-5).sqrt())
            .collect();
        Ok(Self { shift: (0..width).map(|at| bias[at] - mean[at] * scale[at]).collect(), scale })
    }

    /// Takes as many values as it has channels.
    #[inline(always)]
    fn apply(&self, pixel: &[f32], out: &mut [f32]) {
        for ((out, value), (scale, shift)) in
            out.iter_mut().zip(pixel).zip(self.scale.iter().zip(&self.shift))
        {
            *out = (value * scale + shift).max(0.0);
        }
    }
}

/// A convolution's weight, with a row for each row, column and channel of its input's patch.
fn filters(
    source: Source,
    name: &str,
    shape @ [outputs, inputs, side, _]: [usize; 4],
) -> Result<Vec<f32>, String> {
    let weight = source(&format!("features.{name}.weight"), &shape)?;
    Ok((0..weight.len())
        .map(|at| {
            weight[(at % outputs * inputs + at / outputs % inputs) * side * side
                + at / outputs / inputs]
        })
        .collect())
}

/// A norm, and a 1 × 1 convolution.
struct Mix {
    norm: Norm,
    weight: Packed,
}

impl Mix {
    fn load(
        source: Source,
        [norm, convolution]: [&str; 2],
        inputs: usize,
        outputs: usize,
    ) -> Result<Self, String> {
        let weight = filters(source, convolution, [outputs, inputs, 1, 1])?;
        Ok(Self {
            norm: Norm::load(source, norm, inputs)?,
            weight: Packed::new(Matrix::new(&weight, outputs)),
        })
    }
}

struct Layer {
    squeeze: Mix,
    norm: Norm,
    /// Each row of the 3 × 3 filter.
    rows: Vec<Packed>,
}

impl Layer {
    fn load(source: Source, name: &str, inputs: usize) -> Result<Self, String> {
        let weight = filters(source, &format!("{name}.conv2"), [GROWTH, BOTTLENECK, 3, 3])?;
        Ok(Self {
            squeeze: Mix::load(
                source,
                [&format!("{name}.norm1"), &format!("{name}.conv1")],
                inputs,
                BOTTLENECK,
            )?,
            norm: Norm::load(source, &format!("{name}.norm2"), BOTTLENECK)?,
            rows: weight
                .chunks(3 * BOTTLENECK * GROWTH)
                .map(|row| Packed::new(Matrix::new(row, GROWTH)))
                .collect(),
        })
    }

    /// Adds `GROWTH` channels to the block's `image`. `padded` has a row of zeros above and below, and one zero pixel between rows.
    fn grow(&self, image: &mut [f32], side: usize, padded: &mut [f32]) {
        let (width, inputs, line) =
            (image.len() / (side * side), self.squeeze.norm.scale.len(), side + 1);
        let (mut normal, mut squeezed) =
            (vec![0.0; TASK_ROWS * inputs], vec![0.0; TASK_ROWS * BOTTLENECK]);
        for pixels in pieces(side * side, TASK_ROWS) {
            vectorised!(for (pixel, out) in pixels.clone().zip(normal.chunks_exact_mut(inputs)) {
                self.squeeze.norm.apply(&image[pixel * width..], out);
            });
            self.squeeze.weight.multiply(
                Matrix::new(&normal, inputs),
                0,
                &mut squeezed[..pixels.len() * BOTTLENECK],
            );
            vectorised!(for (pixel, values) in pixels.zip(squeezed.chunks_exact(BOTTLENECK)) {
                self.norm.apply(
                    values,
                    &mut padded[((pixel / side + 1) * line + pixel % side + 1) * BOTTLENECK..],
                );
            });
        }
        // Three pixels in a row lie side by side, so overlapping rows of `padded` are the filter's input as it is.
        let (mut sums, mut terms) = (vec![0.0; TASK_ROWS * GROWTH], vec![0.0; TASK_ROWS * GROWTH]);
        for places in pieces(side * line - 1, TASK_ROWS) {
            sums.fill(0.0);
            for (row, weight) in self.rows.iter().enumerate() {
                let patches = Matrix::overlapping(
                    &padded[(places.start + row * line) * BOTTLENECK..],
                    places.len(),
                    3 * BOTTLENECK,
                    BOTTLENECK,
                );
                weight.multiply(patches, 0, &mut terms[..places.len() * GROWTH]);
                vectorised!(add_to(&mut sums, &terms));
            }
            for (place, sums) in
                places.zip(sums.chunks_exact(GROWTH)).filter(|(place, _)| place % line < side)
            {
                image[(place / line * side + place % line) * width + inputs..][..GROWTH]
                    .copy_from_slice(sums);
            }
        }
    }
}

pub struct DenseNet {
    stem: Packed,
    stem_norm: Norm,
    blocks: Vec<Vec<Layer>>,
    transitions: Vec<Mix>,
    norm: Norm,
}

/// A block's image, whose first channels are `pixels`.
fn widened(pixels: &[f32], inputs: usize, layers: usize) -> Vec<f32> {
    let mut image = vec![0.0; pixels.len() / inputs * (inputs + layers * GROWTH)];
    image
        .chunks_exact_mut(inputs + layers * GROWTH)
        .zip(pixels.chunks_exact(inputs))
        .for_each(|(out, pixel)| out[..inputs].copy_from_slice(pixel));
    image
}

impl DenseNet {
    pub fn load(source: Source) -> Result<Self, String> {
        let (mut width, mut blocks, mut transitions) = (STEM, Vec::new(), Vec::new());
        for (block, layers) in (1..).zip(BLOCKS) {
            let layer = |at: usize| {
                Layer::load(
                    source,
                    &format!("denseblock{block}.denselayer{}", at + 1),
                    width + at * GROWTH,
                )
            };
            blocks.push((0..layers).map(layer).collect::<Result<_, _>>()?);
            width += layers * GROWTH;
            if block < BLOCKS.len() {
                transitions.push(Mix::load(
                    source,
                    [&format!("transition{block}.norm"), &format!("transition{block}.conv")],
                    width,
                    width / 2,
                )?);
                width /= 2;
            }
        }
        let stem = Packed::new(Matrix::new(&filters(source, "conv0", [STEM, 3, 7, 7])?, STEM));
        Ok(Self {
            stem,
            stem_norm: Norm::load(source, "norm0", STEM)?,
            blocks,
            transitions,
            norm: Norm::load(source, "norm5", FEATURES)?,
        })
    }

    /// The 7 × 7 convolution and the 3 × 3 maximum, each with a stride of 2.
    fn stem(&self, grey: &[f32]) -> Vec<f32> {
        let (line, half, quarter) = (SIDE + 6, SIDE / 2, SIDE / 4);
        let mut padded = vec![[0.0; 3]; line * line];
        for (at, value) in grey.iter().enumerate() {
            padded[(at / SIDE + 3) * line + at % SIDE + 3] =
                COLOURS.map(|[mean, sd]| (value - mean) / sd);
        }
        let (mut patches, mut sums, mut active, mut pooled) = (
            vec![0.0; half * 147],
            vec![0.0; half * STEM],
            [0.0; STEM],
            vec![0.0_f32; quarter * quarter * STEM],
        );
        for y in 0..half {
            for (at, out) in patches.chunks_exact_mut(21).enumerate() {
                out.copy_from_slice(
                    padded[(2 * y + at % 7) * line + 2 * (at / 7)..][..7].as_flattened(),
                );
            }
            self.stem.multiply(Matrix::new(&patches, 147), 0, &mut sums);
            let covering = |at: usize| at / 2..at.div_ceil(2).min(quarter - 1) + 1;
            vectorised!(for (x, pixel) in sums.chunks_exact(STEM).enumerate() {
                self.stem_norm.apply(pixel, &mut active);
                for (row, column) in
                    covering(y).flat_map(|row| covering(x).map(move |column| (row, column)))
                {
                    for (top, value) in
                        pooled[(row * quarter + column) * STEM..].iter_mut().zip(active)
                    {
                        *top = top.max(value);
                    }
                }
            });
        }
        pooled
    }

    /// The features of a grey image from 0 to 1, of `SIDE` × `SIDE` pixels.
    pub fn features(&self, grey: &[f32]) -> Vec<f32> {
        let (mut pixels, mut side) = (self.stem(grey), SIDE / 4);
        for (at, layers) in self.blocks.iter().enumerate() {
            let (mut image, mut padded) = (
                widened(&pixels, pixels.len() / (side * side), layers.len()),
                vec![0.0; ((side + 2) * (side + 1) + 1) * BOTTLENECK],
            );
            layers.iter().for_each(|layer| layer.grow(&mut image, side, &mut padded));
            // A mean and a 1 × 1 convolution can swap places, and the mean first leaves a quarter of the work.
            let (norm, pool) =
                self.transitions.get(at).map_or((&self.norm, side), |mix| (&mix.norm, 2));
            let (width, smaller) = (norm.scale.len(), side / pool);
            let (mut means, mut active) = (vec![0.0; smaller * smaller * width], vec![0.0; width]);
            vectorised!(for (at, pixel) in image.chunks_exact(width).enumerate() {
                norm.apply(pixel, &mut active);
                add_to(
                    &mut means[(at / side / pool * smaller + at % side / pool) * width..],
                    &active,
                );
            });
            means.iter_mut().for_each(|sum| *sum /= (pool * pool) as f32);
            (pixels, side) = (means, smaller);
            if let Some(mix) = self.transitions.get(at) {
                let means = std::mem::replace(&mut pixels, vec![0.0; side * side * width / 2]);
                mix.weight.multiply(Matrix::new(&means, width), 0, &mut pixels);
            }
        }
        pixels
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};
    use crate::training::testing::pattern;

    #[test]
    fn features_are_torchvisions() {
        let mut source = |name: &str, shape: &[usize]| {
            let (centre, spread) = match (shape, name.rsplit('.').next().unwrap()) {
                ([_, rest @ ..], _) if !rest.is_empty() => {
                    (0.0, (6.0 / rest.iter().product::<usize>() as f32).sqrt())
                }
                (_, "weight" | "running_var") => (1.0, 0.5),
                _ => (0.0, 0.3),
            };
            Ok(pattern(name, shape.iter().product())
                .into_iter()
                .map(|value| centre + spread * value)
                .collect())
        };
        let grey: Vec<f32> = pattern("image", SIDE * SIDE).into_iter().map(f32::abs).collect();
        assert_close(
            &DenseNet::load(&mut source).unwrap().features(&grey),
            &reference("speech").floats("densenet"),
            1e-4,
        );
    }
}
