//! Training a network on labels. Test people are out of reach here: only `score` meets them.

use std::collections::HashMap;

use burn::module::Module;
use burn::tensor::Tensor;

use super::head::Head;
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::loss::{CrossEntropy, SquaredError};
use crate::nn::kernels::nearest::argmax;
use crate::nn::layers::Init;
use crate::nn::peers::Shard;
use crate::nn::tensor;
use crate::nn::weights::Weights;
use crate::training::fit::{Fit, Task};
use crate::training::fitted::FoldJob;
use crate::training::step::Step;

/// What is a classifier's own in its training: how samples become an input, and an input a loss.
pub trait Classify: Sync {
    type Network: Module + Send;
    type Input: Send;

    /// Loads the shard's part of a batch. Runs ahead of the steps, on a thread of its own.
    fn load(
        &self,
        samples: &[usize],
        shard: &Shard,
        learning: bool,
        random: &mut Random,
    ) -> Result<Self::Input>;

    /// [`Labels::loss`] of the network's logits, and any term of its own.
    fn loss(
        &self,
        network: &mut Self::Network,
        input: Self::Input,
        labels: Labels,
        step: &mut Step,
    ) -> Tensor<2>;

    /// Follows every update.
    fn constrain(&self, _network: &mut Self::Network) {}

    /// How many layers lie between a parameter and the output.
    fn layers_above(&self, _parameter: &str) -> i32 {
        0
    }
}

/// What a batch's outputs should be.
pub enum Labels {
    Classes {
        targets: Vec<u32>,
        class_weights: Vec<f32>,
    },
    /// Standardised.
    Scores(Vec<f32>),
}

impl Labels {
    /// The cross-entropy, with the accuracy going to the tally; or the mean squared error.
    pub fn loss(self, logits: Tensor<2>, step: &mut Step) -> Tensor<2> {
        match self {
            Self::Classes { targets, class_weights } => {
                step.tally.add_accuracy("accuracy", &argmax(&logits), &targets);
                CrossEntropy { targets, class_weights: Some(class_weights) }.apply([logits])
            }
            Self::Scores(scores) => {
                let targets = tensor(scores, 1, &logits.device());
                SquaredError.apply([logits, targets])
            }
        }
    }
}

/// The training of a classifier in one fold.
pub struct Supervised<'a> {
    pub fit: Fit<'a>,
    head: Head,
    /// By sample.
    truths: HashMap<usize, f64>,
    train_weights: Vec<f32>,
    validation_weights: Vec<f32>,
}

impl<'a> Supervised<'a> {
    /// `session` gives a sample's; those of a visit without a label are left out. Fails unless the
    /// training labels differ. With `balance`, all classes get the same total weight.
    pub fn new<'s>(
        job: &'a FoldJob,
        mut fit: Fit<'a>,
        balance: bool,
        session: impl Fn(usize) -> Option<&'s str>,
    ) -> Result<Self> {
        let known = &job.context.cohort.truths;
        let truth =
            |&sample: &usize| Some((sample, known.of((fit.describe)(sample).1, session(sample))?));
        let truths: HashMap<usize, f64> =
            fit.train.iter().chain(&fit.validation).filter_map(truth).collect();

        fit.test.clear();
        fit.train.retain(|sample| truths.contains_key(sample));
        fit.validation.retain(|sample| truths.contains_key(sample));
        let trained_on: Vec<f64> = fit.train.iter().map(|sample| truths[sample]).collect();
        let head = Head::fit(&known.endpoint, &trained_on, job.input)?;

        let class_weights = |samples: &[usize]| {
            head.class_weights(samples.iter().map(|sample| (truths[sample], 1.0)), balance)
        };
        let train_weights = class_weights(&fit.train);
        let validation_weights = class_weights(&fit.validation);
        Ok(Self { fit, head, truths, train_weights, validation_weights })
    }

    /// What gives the network its first weights, and the width of its last layer.
    pub fn init(&self) -> Init {
        Init { outputs: self.head.outputs(), ..self.fit.init() }
    }

    /// Trains `network`, or goes on from its checkpoint. The weights have the fact `log`.
    pub fn run<C: Classify>(&self, classifier: &C, network: C::Network) -> Result<Weights> {
        let weights = self.fit.run(&Labelled { supervised: self, classifier }, network)?;
        Ok(self.head.store(weights))
    }

    fn labels(&self, samples: &[usize], learning: bool) -> Labels {
        let targets = samples.iter().map(|sample| self.head.encode(self.truths[sample]));
        if self.head.is_score() {
            return Labels::Scores(targets.map(|score| score as f32).collect());
        }

        let class_weights = if learning { &self.train_weights } else { &self.validation_weights };
        let targets = targets.map(|class| class as u32).collect();
        Labels::Classes { targets, class_weights: class_weights.clone() }
    }
}

/// A classifier as a task of the training loop.
struct Labelled<'a, 'job, C> {
    supervised: &'a Supervised<'job>,
    classifier: &'a C,
}

impl<C: Classify> Task for Labelled<'_, '_, C> {
    type Network = C::Network;
    type Batch = (C::Input, Labels);

    fn load(
        &self,
        samples: &[usize],
        shard: &Shard,
        learning: bool,
        random: &mut Random,
    ) -> Result<Self::Batch> {
        let labels = self.supervised.labels(shard.own(samples), learning);
        Ok((self.classifier.load(samples, shard, learning, random)?, labels))
    }

    fn loss(
        &self,
        network: &mut C::Network,
        (input, labels): Self::Batch,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>> {
        Ok(Some(self.classifier.loss(network, input, labels, step)))
    }

    fn constrain(&self, network: &mut C::Network) {
        self.classifier.constrain(network);
    }

    fn layers_above(&self, parameter: &str) -> i32 {
        self.classifier.layers_above(parameter)
    }
}
