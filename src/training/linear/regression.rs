//! Standardised, L2-regularised regression, with scikit-learn's objective: `C · Σ weight · loss +
//! ½ ‖w‖²`, where the intercepts are free. The loss is the logistic one for two classes, the
//! multinomial one for more, and half the squared error for a score, which makes it ridge
//! regression with `alpha = 1 / C`.
//!
//! The problem is convex, so its solution does not depend on a seed. The rows wait in a spool, and
//! only a block of them for each thread is in memory at a time.

use rayon::prelude::*;

use super::lbfgs::{Local, minimise};
use crate::base::error::{Error, Result};
use crate::base::simd::vectorised;
use crate::dsp::stats::Moments;
use crate::nn::weights::{Array, Weights};
use crate::training::classifier::head::Head;
use crate::training::spool::{Spool, Ticket};

/// The blocks that one task sums. Sums are taken in this order on any number of threads.
const TASK_BLOCKS: usize = 8;
const LANES: usize = 8;

/// Training rows that share a label and a weight.
pub struct Block {
    pub truth: f64,
    /// Of each row.
    pub weight: f64,
}

/// Gives the rows of the block at a position. Missing values are NaN.
pub type Rows<'a> = &'a dyn Fn(usize) -> Result<Vec<f32>>;

pub struct Regression {
    mean: Vec<f32>,
    sd: Vec<f32>,
    /// A row for each of several classes, or else one. The last of a row is its intercept.
    coefficients: Vec<f64>,
    pub head: Head,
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

/// The rows of coefficients.
fn sums(head: &Head) -> usize {
    if *head == Head::Binary { 1 } else { head.outputs() }
}

/// Turns logits into probabilities, and returns `ln Σ e^logit`.
#[inline(always)]
fn softmax(logits: &mut [f64]) -> f64 {
    let top = logits.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let normaliser = top + logits.iter().map(|logit| (logit - top).exp()).sum::<f64>().ln();
    for logit in logits {
        *logit = (*logit - normaliser).exp();
    }
    normaliser
}

/// One row's loss. Each of its `scores` becomes the loss's derivative by that score.
#[inline(always)]
fn loss(head: &Head, scores: &mut [f64], truth: f64) -> f64 {
    match head {
        Head::Binary => {
            // `ln(1 + e^margin)`, in a form that cannot overflow.
            let margin = if truth > 0.0 { -scores[0] } else { scores[0] };
            scores[0] = sigmoid(scores[0]) - truth;
            margin.max(0.0) + (-margin.abs()).exp().ln_1p()
        }
        Head::Classes(_) => {
            let own = scores[truth as usize];
            let normaliser = softmax(scores);
            scores[truth as usize] -= 1.0;
            normaliser - own
        }
        Head::Score { .. } => {
            scores[0] -= head.encode(truth);
            scores[0].powi(2) / 2.0
        }
    }
}

/// Adds the loss of some standardised rows, each of which counts `cost`.
fn add_loss(local: &mut Local, rows: &[f32], head: &Head, truth: f64, cost: f64, point: &[f64]) {
    let mut scores = vec![0.0; sums(head)];
    let width = point.len() / scores.len();
    vectorised!(for row in rows.chunks_exact(width) {
        for (score, coefficients) in scores.iter_mut().zip(point.chunks_exact(width)) {
            *score = dot(row, coefficients);
        }
        local.objective += cost * loss(head, &mut scores, truth);

        for (slope, gradient) in scores.iter().zip(local.gradient.chunks_exact_mut(width)) {
            let error = cost * slope;
            for (gradient, &value) in gradient.iter_mut().zip(row) {
                *gradient += error * f64::from(value);
            }
        }
    });
}

/// One pass over the spooled rows.
fn evaluate(
    blocks: &[(&Block, Ticket)],
    spool: &Spool,
    head: &Head,
    c: f64,
    point: &[f64],
) -> Result<Local> {
    let task = |blocks: &[(&Block, Ticket)]| {
        let mut local = Local { objective: 0.0, gradient: vec![0.0; point.len()] };
        for (block, ticket) in blocks {
            add_loss(&mut local, &spool.get(*ticket)?, head, block.truth, c * block.weight, point);
        }
        Ok(local)
    };
    let parts: Vec<Local> = blocks.par_chunks(TASK_BLOCKS).map(task).collect::<Result<_>>()?;

    // The penalty leaves the intercepts out.
    let mut gradient = point.to_vec();
    for row in gradient.chunks_exact_mut(point.len() / sums(head)) {
        row[row.len() - 1] = 0.0;
    }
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
    /// Returns the model, and at each step the objective over `C` and the rows' total weight. For a
    /// score that is doubled, to be on the scale of a mean squared error.
    pub fn fit(
        head: Head,
        width: usize,
        c: f64,
        blocks: &[Block],
        rows: Rows,
    ) -> Result<(Self, Vec<f64>)> {
        let mut model = Self::untrained(head, width, blocks.len(), rows)?;

        let spool = Spool::new()?;
        let mut spooled = Vec::new();
        let mut total_weight = 0.0;
        for (at, block) in blocks.iter().enumerate() {
            let rows = rows(at)?;
            let standardised = rows.chunks_exact(width).flat_map(|row| model.standardised(row));
            spooled.push((block, spool.push(&standardised.collect::<Vec<f32>>())?));
            total_weight += block.weight * (rows.len() / width) as f64;
        }

        let (solution, history) = minimise(model.coefficients.len(), |at| {
            evaluate(&spooled, &spool, &model.head, c, at)
        })?;
        model.coefficients = solution;
        let factor = if model.head.is_score() { 2.0 } else { 1.0 };
        Ok((model, history.into_iter().map(|own| factor * own / c / total_weight).collect()))
    }

    /// A model with each column's mean and spread.
    fn untrained(head: Head, width: usize, blocks: usize, rows: Rows) -> Result<Self> {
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
            coefficients: vec![0.0; sums(&head) * (width + 1)],
            head,
        })
    }

    /// A row in standard units, with a one for the intercept. A missing value is the training mean.
    fn standardised<'a>(&'a self, row: &'a [f32]) -> impl Iterator<Item = f32> + 'a {
        let values =
            row.iter().zip(&self.mean).zip(&self.sd).map(|((value, mean), sd)| (value - mean) / sd);
        values.map(|value| if value.is_finite() { value } else { 0.0 }).chain([1.0])
    }

    /// Each class's probability, or the standardised score, in single precision like a network's.
    pub fn outputs(&self, row: &[f32]) -> Vec<f64> {
        let standardised: Vec<f32> = self.standardised(row).collect();
        let rows = self.coefficients.chunks_exact(standardised.len());
        let mut outputs: Vec<f64> = rows.map(|own| dot(&standardised, own)).collect();
        match self.head {
            Head::Binary => outputs = vec![sigmoid(-outputs[0]), sigmoid(outputs[0])],
            Head::Classes(_) => _ = softmax(&mut outputs),
            Head::Score { .. } => {}
        }
        outputs.into_iter().map(|output| f64::from(output as f32)).collect()
    }

    pub fn predict(&self, row: &[f32]) -> Vec<f64> {
        self.head.decode(&self.outputs(row))
    }

    pub fn to_weights(&self) -> Weights {
        let mut weights = Weights::default();
        let coefficients = self.coefficients.iter().map(|&value| value as f32).collect();
        let parts =
            [("mean", self.mean.clone()), ("sd", self.sd.clone()), ("coefficients", coefficients)];
        weights.tensors.extend(parts.map(|(name, values)| (name.to_owned(), Array::row(values))));
        self.head.store(weights)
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
            head: Head::of(weights)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::endpoint::Endpoint;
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
                truth: f64::from(label),
                weight: f64::from(weights[usize::from(label)]) / copies as f64,
            };
            let blocks: Vec<Block> = labels.iter().map(block).collect();
            let read = |at: usize| Ok(rows[at * width..][..width].repeat(copies));

            let (model, _) = Regression::fit(Head::Binary, width, 0.1, &blocks, &read).unwrap();
            let found: Vec<f32> =
                rows.chunks(width).map(|row| model.predict(row)[0] as f32).collect();
            assert_close(&found, &expected.floats(name), 1e-4);
        }
    }

    #[test]
    fn multinomial_and_ridge_regression_are_scikit_learns() {
        let expected = reference("designs");
        let rows = expected.floats("rows");
        let classes = Endpoint::Classes(["a", "b", "c"].map(str::to_owned).into());

        for (name, endpoint) in [("classes", classes), ("score", Endpoint::Score)] {
            let truths = expected.floats(&format!("{name}_truths"));
            let truths: Vec<f64> = truths.into_iter().map(f64::from).collect();
            let width = rows.len() / truths.len();
            let head = Head::fit(&endpoint, &truths, "rows").unwrap();
            let weights = head.class_weights(truths.iter().map(|&truth| (truth, 1.0)), true);
            let block = |&truth: &f64| Block { truth, weight: weights[head.class(truth)].into() };
            let blocks: Vec<Block> = truths.iter().map(block).collect();

            let read = |at: usize| Ok(rows[at * width..][..width].to_vec());
            let (model, _) = Regression::fit(head, width, 0.1, &blocks, &read).unwrap();
            let model = Regression::from_weights(&model.to_weights()).unwrap();
            let found = rows.chunks(width).flat_map(|row| model.predict(row));
            let found: Vec<f32> = found.map(|value| value as f32).collect();
            assert_close(&found, &expected.floats(&format!("{name}_predicted")), 1e-4);
        }
    }
}
