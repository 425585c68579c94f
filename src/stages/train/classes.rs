//! The labels and the loss of every network that classifies.

use burn::tensor::Tensor;

use crate::base::error::Result;
use crate::models::{Step, balanced_weights};
use crate::nn::kernels::Kernel;
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::kernels::nearest::argmax;
use crate::stages::fitted::People;
use crate::train::fit::Fit;

pub struct Classes<'a> {
    people: &'a People<'a>,
    /// For validating, and for learning.
    weights: [[f32; 2]; 2],
}

impl<'a> Classes<'a> {
    /// Takes the test people out of `fit`: they are met only by the `score` stage.
    pub fn new(people: &'a People<'a>, fit: &mut Fit, balance: bool, input: &str) -> Result<Self> {
        fit.test.clear();
        let subject = |&sample: &usize| (fit.describe)(sample).1;
        people.require_both_classes(fit.train.iter().map(subject), input)?;
        let weights = |samples: &[usize]| {
            let positive = samples.iter().filter(|sample| people.label(subject(sample))).count();
            if balance { balanced_weights([samples.len() - positive, positive]) } else { [1.0; 2] }
        };
        Ok(Self { people, weights: [weights(&fit.validation), weights(&fit.train)] })
    }

    pub fn labels<'s>(&self, subjects: impl Iterator<Item = &'s str>) -> Vec<u32> {
        subjects.map(|subject| u32::from(self.people.label(subject))).collect()
    }

    /// The cross-entropy. The accuracy goes to the tally.
    pub fn loss(&self, logits: Tensor<2>, targets: Vec<u32>, step: &mut Step) -> Tensor<2> {
        step.tally.add_accuracy("accuracy", &argmax(&logits), &targets);
        CrossEntropy {
            targets,
            class_weights: Some(self.weights[usize::from(step.learning)].to_vec()),
        }
        .apply([logits])
    }
}

/// The probability of the positive class for each row.
pub fn probabilities(logits: Tensor<2>) -> Vec<f32> {
    crate::nn::values(burn::tensor::activation::softmax(logits, 1))
        .into_iter()
        .skip(1)
        .step_by(2)
        .collect()
}
