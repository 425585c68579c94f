//! L-BFGS, for a smooth convex objective. It needs only gradients, so its memory and its work per
//! step grow with the number of unknowns and not with their square.

use std::collections::VecDeque;

use crate::base::error::Result;

/// The steps from which the curvature is estimated.
const MEMORY: usize = 30;
const MAX_STEPS: usize = 2000;
/// It ends once the gradient is this small a share of the first.
const TOLERANCE: f64 = 1e-7;
/// A step must gain this share of what the slope promises (Armijo's rule), or it is halved.
const SUFFICIENT_GAIN: f64 = 1e-4;
const MAX_HALVINGS: usize = 40;

/// The objective and its gradient at one point.
pub struct Local {
    pub objective: f64,
    pub gradient: Vec<f64>,
}

/// One step, and how the gradient changed over it.
struct Secant {
    step: Vec<f64>,
    change: Vec<f64>,
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// `a + factor · b`
fn moved(a: &[f64], factor: f64, b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a + factor * b).collect()
}

/// The estimated inverse Hessian times `gradient`, by the two-loop recursion.
fn newton_step(gradient: &[f64], secants: &VecDeque<Secant>) -> Vec<f64> {
    let mut direction = gradient.to_vec();
    let mut factors = Vec::new();
    for Secant { step, change } in secants.iter().rev() {
        let factor = dot(step, &direction) / dot(step, change);
        direction = moved(&direction, -factor, change);
        factors.push(factor);
    }

    let scale = match secants.back() {
        Some(Secant { step, change }) => dot(step, change) / dot(change, change),
        None => dot(gradient, gradient).sqrt().recip(),
    };
    for value in &mut direction {
        *value *= scale;
    }

    for (Secant { step, change }, factor) in secants.iter().zip(factors.into_iter().rev()) {
        let correction = factor - dot(change, &direction) / dot(step, change);
        direction = moved(&direction, correction, step);
    }
    direction
}

/// Starts at zero. Returns the best point, and the objective at the start and after each step.
pub fn minimise(
    unknowns: usize,
    evaluate: impl Fn(&[f64]) -> Result<Local>,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let mut point = vec![0.0; unknowns];
    let mut here = evaluate(&point)?;
    let mut history = vec![here.objective];
    let mut secants = VecDeque::new();
    let enough = TOLERANCE.powi(2) * dot(&here.gradient, &here.gradient);

    'steps: while history.len() <= MAX_STEPS && dot(&here.gradient, &here.gradient) > enough {
        let direction = newton_step(&here.gradient, &secants);
        let promise = dot(&here.gradient, &direction);
        for halvings in 0..MAX_HALVINGS {
            let length = 0.5_f64.powi(halvings as i32);
            let next = moved(&point, -length, &direction);
            let there = evaluate(&next)?;
            if here.objective - there.objective <= SUFFICIENT_GAIN * length * promise {
                continue;
            }

            let step = moved(&next, -1.0, &point);
            let change = moved(&there.gradient, -1.0, &here.gradient);
            if dot(&step, &change) > 0.0 {
                secants.push_back(Secant { step, change });
            }
            if secants.len() > MEMORY {
                secants.pop_front();
            }
            history.push(there.objective);
            point = next;
            here = there;
            continue 'steps;
        }

        // No step gains more than rounding.
        break;
    }
    Ok((point, history))
}
