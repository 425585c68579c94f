//! Standardised, L2-regularised logistic regression, with scikit-learn's objective:
//! `C · Σ weight · loss + ½ ‖w‖²`, where the intercept is free.
//!
//! The problem is convex, so its solution does not depend on a seed. The rows wait in a spool, and
//! only a block of them for each thread is in memory at a time.

use rayon::prelude::*;

use super::lbfgs::{Local, minimise};
use crate::base::error::{Error, Result};
use crate::base::simd::vectorised;
use crate::dsp::stats::Moments;
use crate::nn::weights::{Array, Weights};
use crate::training::spool::{Spool, Ticket};

/// The blocks that one task sums. Sums are taken in this order on any number of threads.
const TASK_BLOCKS: usize = 8;
const LANES: usize = 8;

/// Training rows that share a label and a weight.
pub struct Block {
    pub label: bool,
    /// Of each row.
    pub weight: f64,
}

/// Gives the rows of the block at a position. Missing values are NaN.
pub type Rows<'a> = &'a dyn Fn(usize) -> Result<Vec<f32>>;

pub struct Regression {
    mean: Vec<f32>,
    sd: Vec<f32>,
    /// The last is the intercept.
    coefficients: Vec<f64>,
}

fn sigmoid(score: f64) -> f64 {
    1.0 / (1.0 + (-score).exp())
}

#[inline(always)]
fn dot(row: &[f32], coefficients: &[f64]) -> f64 {
    let (row, row_rest) = row.as_chunks::<LANES>();
    let (coefficients, rest) = coefficients.as_chunks::<LANES>();
    let mut sums = [0.0; LANES];
    for (row, coefficients) in row.iter().zip(coefficients) {
        for lane in 0..LANES {
            sums[lane] += f64::from(row[lane]) * coefficients[lane];
        }
    }

    let rest =
        row_rest.iter().zip(rest).map(|(&value, coefficient)| f64::from(value) * coefficient);
    sums.into_iter().chain(rest).sum()
}

/// Adds the loss of some standardised rows, each of which counts `cost`.
fn add_loss(local: &mut Local, rows: &[f32], label: bool, cost: f64, coefficients: &[f64]) {
    vectorised!(for row in rows.chunks_exact(coefficients.len()) {
        let score = dot(row, coefficients);

        // `ln(1 + e^margin)`, in a form that cannot overflow.
        let margin = if label { -score } else { score };
        local.objective += cost * (margin.max(0.0) + (-margin.abs()).exp().ln_1p());

        let error = cost * (sigmoid(score) - f64::from(label));
        for (gradient, &value) in local.gradient.iter_mut().zip(row) {
            *gradient += error * f64::from(value);
        }
    });
}

/// One pass over the spooled rows.
fn evaluate(blocks: &[(&Block, Ticket)], spool: &Spool, c: f64, point: &[f64]) -> Result<Local> {
    let task = |blocks: &[(&Block, Ticket)]| {
        let mut local = Local { objective: 0.0, gradient: vec![0.0; point.len()] };
        for (block, ticket) in blocks {
            add_loss(&mut local, &spool.get(*ticket)?, block.label, c * block.weight, point);
        }
        Ok(local)
    };
    let parts: Vec<Local> = blocks.par_chunks(TASK_BLOCKS).map(task).collect::<Result<_>>()?;

    // The penalty leaves the intercept out.
    let mut gradient = point.to_vec();
    gradient[point.len() - 1] = 0.0;
    let mut objective = gradient.iter().map(|weight| weight * weight / 2.0).sum();
    for part in parts {
        objective += part.objective;
        for (sum, term) in gradient.iter_mut().zip(part.gradient) {
            *sum += term;
        }
    }
    Ok(Local { objective, gradient })
}

impl Regression {
    /// Returns the model, and at each step the objective over `C` and the rows' total weight.
    pub fn fit(width: usize, c: f64, blocks: &[Block], rows: Rows) -> Result<(Self, Vec<f64>)> {
        let mut model = Self::untrained(width, blocks.len(), rows)?;

        let spool = Spool::new()?;
        let mut spooled = Vec::new();
        let mut total_weight = 0.0;
        for (at, block) in blocks.iter().enumerate() {
            let rows = rows(at)?;
            let standardised = rows.chunks_exact(width).flat_map(|row| model.standardised(row));
            spooled.push((block, spool.push(&standardised.collect::<Vec<f32>>())?));
            total_weight += block.weight * (rows.len() / width) as f64;
        }

        let (solution, history) = minimise(width + 1, |at| evaluate(&spooled, &spool, c, at))?;
        model.coefficients = solution;
        Ok((model, history.into_iter().map(|objective| objective / c / total_weight).collect()))
    }

    /// A model with each column's mean and spread.
    fn untrained(width: usize, blocks: usize, rows: Rows) -> Result<Self> {
        let mut moments = vec![Moments::default(); width];
        for block in 0..blocks {
            let rows = rows(block)?;
            for (column, moments) in moments.iter_mut().enumerate() {
                moments.add(&rows.iter().skip(column).step_by(width).copied().collect::<Vec<_>>());
            }
        }

        let sd = |moments: &Moments| if moments.sd() > 0.0 { moments.sd() as f32 } else { 1.0 };
        Ok(Self {
            mean: moments.iter().map(|moments| moments.mean() as f32).collect(),
            sd: moments.iter().map(sd).collect(),
            coefficients: vec![0.0; width + 1],
        })
    }

    /// A row in standard units, with a one for the intercept. A missing value is the training mean.
    fn standardised<'a>(&'a self, row: &'a [f32]) -> impl Iterator<Item = f32> + 'a {
        let values =
            row.iter().zip(&self.mean).zip(&self.sd).map(|((value, mean), sd)| (value - mean) / sd);
        values.map(|value| if value.is_finite() { value } else { 0.0 }).chain([1.0])
    }

    pub fn probability(&self, row: &[f32]) -> f32 {
        let standardised: Vec<f32> = self.standardised(row).collect();
        sigmoid(dot(&standardised, &self.coefficients)) as f32
    }

    pub fn to_weights(&self) -> Weights {
        let mut weights = Weights::default();
        let coefficients = self.coefficients.iter().map(|&value| value as f32).collect();
        let parts =
            [("mean", self.mean.clone()), ("sd", self.sd.clone()), ("coefficients", coefficients)];
        weights.tensors.extend(parts.map(|(name, values)| (name.to_owned(), Array::row(values))));
        weights
    }

    pub fn from_weights(weights: &Weights) -> Result<Self> {
        let part = |name: &str| match weights.tensors.get(name) {
            Some(array) => Ok(array.values.clone()),
            None => Err(Error::failed(format!("the weights have no `{name}`"))),
        };
        Ok(Self {
            mean: part("mean")?,
            sd: part("sd")?,
            coefficients: part("coefficients")?.into_iter().map(f64::from).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};
    use crate::training::step::balanced_weights;

    /// The reference's rows have scikit-learn's probabilities, also when each is there `copies`
    /// times at that share of its weight.
    #[test]
    fn probabilities_are_scikit_learns() {
        let expected = reference("logistic");
        let rows = expected.floats("rows");
        let labels: Vec<bool> =
            expected.floats("labels").iter().map(|&label| label > 0.0).collect();
        let width = rows.len() / labels.len();
        let positive = labels.iter().filter(|&&label| label).count();
        let balanced = balanced_weights([labels.len() - positive, positive]);

        for (name, weights, copies) in [("balanced", balanced, 1), ("unweighted", [1.0; 2], 3)] {
            let block = |&label: &bool| Block {
                label,
                weight: f64::from(weights[usize::from(label)]) / copies as f64,
            };
            let blocks: Vec<Block> = labels.iter().map(block).collect();
            let read = |at: usize| Ok(rows[at * width..][..width].repeat(copies));

            let (model, _) = Regression::fit(width, 0.1, &blocks, &read).unwrap();
            let found: Vec<f32> = rows.chunks(width).map(|row| model.probability(row)).collect();
            assert_close(&found, &expected.floats(name), 1e-4);
        }
    }
}
