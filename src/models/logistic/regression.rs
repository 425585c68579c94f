//! Standardised, L2-regularised logistic regression, with scikit-learn's objective:
//! `C · Σ weight · loss + ½ ‖w‖²`, where the intercept is free.
//!
//! The problem is convex, so Newton's method solves it exactly in a few passes over the rows, and
//! only one block of them is in memory at a time.

use crate::base::error::{Error, Result};
use crate::base::matrix::{Matrix, transposed_product};
use crate::dsp::stats::Moments;
use crate::nn::weights::{Array, Weights};
use crate::training::step::balanced_weights;

const MAX_PASSES: usize = 100;
/// The fit ends once a step moves no coefficient this far.
const TOLERANCE: f64 = 1e-5;
/// Rows wait until there are more than this many, and enter the Hessian in one matrix product.
const BLOCK_ROWS: usize = 2048;

/// Shows every block of training rows, with the label that they share. Missing values are NaN.
pub type Pass<'a> = &'a dyn Fn(&mut dyn FnMut(&[f32], bool)) -> Result<()>;

pub struct Regression {
    mean: Vec<f32>,
    sd: Vec<f32>,
    /// The last is the intercept.
    coefficients: Vec<f64>,
}

/// The objective, its gradient and its Hessian at one point.
struct Local {
    objective: f64,
    gradient: Vec<f64>,
    hessian: Vec<f64>,
}

impl Local {
    /// Those of the penalty `½ ‖w‖²` alone, which leaves the intercept out.
    fn of_penalty(coefficients: &[f64]) -> Self {
        let size = coefficients.len();
        let mut local =
            Local { objective: 0.0, gradient: vec![0.0; size], hessian: vec![0.0; size * size] };
        for (at, &coefficient) in coefficients[..size - 1].iter().enumerate() {
            local.objective += coefficient * coefficient / 2.0;
            local.gradient[at] = coefficient;
            local.hessian[at * size + at] = 1.0;
        }
        local
    }

    /// Adds `rowsᵀ · rows` to the Hessian.
    fn add_curvature(&mut self, rows: &[f32]) {
        let rows = Matrix::new(rows, self.gradient.len());
        for (sum, term) in self.hessian.iter_mut().zip(transposed_product(rows, rows).0) {
            *sum += f64::from(term);
        }
    }
}

fn sigmoid(score: f64) -> f64 {
    1.0 / (1.0 + (-score).exp())
}

/// Solves `matrix · x = right` for a positive definite matrix, by Cholesky's factorisation.
fn solve(mut matrix: Vec<f64>, mut right: Vec<f64>) -> Vec<f64> {
    let size = right.len();
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();

    // The lower triangle becomes L, where `matrix = L · Lᵀ`.
    for row in 0..size {
        for column in 0..=row {
            let rest = matrix[row * size + column]
                - dot(&matrix[row * size..][..column], &matrix[column * size..][..column]);
            matrix[row * size + column] = if column == row {
                rest.max(1e-9).sqrt()
            } else {
                rest / matrix[column * size + column]
            };
        }
    }

    // `L · y = right`, from the top.
    for row in 0..size {
        let known = dot(&matrix[row * size..][..row], &right);
        right[row] = (right[row] - known) / matrix[row * size + row];
    }

    // `Lᵀ · x = y`, from the bottom.
    for row in (0..size).rev() {
        let known: f64 =
            (row + 1..size).map(|below| matrix[below * size + row] * right[below]).sum();
        right[row] = (right[row] - known) / matrix[row * size + row];
    }
    right
}

impl Regression {
    /// Returns the model, and the objective per row after each pass.
    pub fn fit(width: usize, c: f64, balance: bool, pass: Pass) -> Result<(Self, Vec<f64>)> {
        let (mut model, counts) = Self::untrained(width, pass)?;
        let class_weights = if balance { balanced_weights(counts) } else { [1.0; 2] };
        let costs = class_weights.map(|weight| c * f64::from(weight));

        let mut history = Vec::new();
        let mut best = f64::INFINITY;
        let mut step = vec![0.0; width + 1];
        for _ in 0..MAX_PASSES {
            let local = model.local(costs, pass)?;
            if local.objective > best {
                // A step that made things worse is taken back by half.
                for (coefficient, step) in model.coefficients.iter_mut().zip(&mut step) {
                    *step /= 2.0;
                    *coefficient += *step;
                }
            } else {
                best = local.objective;
                history.push(best / c / (counts[0] + counts[1]) as f64);
                step = solve(local.hessian, local.gradient);
                for (coefficient, step) in model.coefficients.iter_mut().zip(&step) {
                    *coefficient -= step;
                }
            }

            if step.iter().all(|step| step.abs() < TOLERANCE) {
                return Ok((model, history));
            }
        }
        Err(Error::failed(format!(
            "logistic regression did not converge in {MAX_PASSES} passes; lower `c`"
        )))
    }

    /// A model with each column's mean and spread, and the number of rows of each class.
    fn untrained(width: usize, pass: Pass) -> Result<(Self, [usize; 2])> {
        let mut moments = vec![Moments::default(); width];
        let mut counts = [0; 2];
        pass(&mut |rows, label| {
            counts[usize::from(label)] += rows.len() / width;
            for (column, moments) in moments.iter_mut().enumerate() {
                moments.add(&rows.iter().skip(column).step_by(width).copied().collect::<Vec<_>>());
            }
        })?;

        let sd = |moments: &Moments| if moments.sd() > 0.0 { moments.sd() as f32 } else { 1.0 };
        let model = Self {
            mean: moments.iter().map(|moments| moments.mean() as f32).collect(),
            sd: moments.iter().map(sd).collect(),
            coefficients: vec![0.0; width + 1],
        };
        Ok((model, counts))
    }

    /// A row in standard units, with a one for the intercept. A missing value is the training mean.
    fn standardised<'a>(&'a self, row: &'a [f32]) -> impl Iterator<Item = f32> + 'a {
        let values =
            row.iter().zip(&self.mean).zip(&self.sd).map(|((value, mean), sd)| (value - mean) / sd);
        values.map(|value| if value.is_finite() { value } else { 0.0 }).chain([1.0])
    }

    fn score(&self, standardised: impl Iterator<Item = f32>) -> f64 {
        standardised
            .zip(&self.coefficients)
            .map(|(value, coefficient)| f64::from(value) * coefficient)
            .sum()
    }

    /// One pass over the rows. `costs` weigh the loss of a row of each class.
    fn local(&self, costs: [f64; 2], pass: Pass) -> Result<Local> {
        let size = self.coefficients.len();
        let mut local = Local::of_penalty(&self.coefficients);
        let mut waiting: Vec<f32> = Vec::new();

        pass(&mut |rows, label| {
            let cost = costs[usize::from(label)];
            for row in rows.chunks_exact(size - 1) {
                waiting.extend(self.standardised(row));
                let start = waiting.len() - size;
                let row = &mut waiting[start..];
                let score = self.score(row.iter().copied());

                // `ln(1 + e^margin)`, in a form that cannot overflow.
                let margin = if label { -score } else { score };
                local.objective += cost * (margin.max(0.0) + (-margin.abs()).exp().ln_1p());

                // The row waits, scaled so that its outer product is its term of the Hessian.
                let probability = sigmoid(score);
                let error = cost * (probability - f64::from(label));
                let curvature = (cost * probability * (1.0 - probability)).sqrt() as f32;
                for (gradient, value) in local.gradient.iter_mut().zip(row) {
                    *gradient += error * f64::from(*value);
                    *value *= curvature;
                }
            }

            if waiting.len() > BLOCK_ROWS * size {
                local.add_curvature(&waiting);
                waiting.clear();
            }
        })?;
        local.add_curvature(&waiting);
        Ok(local)
    }

    pub fn probability(&self, row: &[f32]) -> f32 {
        sigmoid(self.score(self.standardised(row))) as f32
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

    #[test]
    fn probabilities_are_scikit_learns() {
        let expected = reference("logistic");
        let rows = expected.floats("rows");
        let labels = expected.floats("labels");
        let width = rows.len() / labels.len();
        let pass = |visit: &mut dyn FnMut(&[f32], bool)| {
            for (row, &label) in rows.chunks(width).zip(&labels) {
                visit(row, label > 0.0);
            }
            Ok(())
        };

        for (name, balance) in [("balanced", true), ("unweighted", false)] {
            let (model, _) = Regression::fit(width, 0.1, balance, &pass).unwrap();
            let found: Vec<f32> = rows.chunks(width).map(|row| model.probability(row)).collect();
            assert_close(&found, &expected.floats(name), 1e-4);
        }
    }
}
