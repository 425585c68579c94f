//! Training a network on labels. Test people are out of reach here: only `score` meets them.

use burn::module::Module;
use burn::tensor::Tensor;

use crate::base::error::Result;
use crate::base::hash::Random;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::kernels::nearest::argmax;
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::training::fit::{Fit, Task};
use crate::training::fitted::FoldJob;
use crate::training::people::People;
use crate::training::step::{Step, balanced_weights};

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

/// The classes of a batch, and the weight of each class.
pub struct Labels {
    targets: Vec<u32>,
    class_weights: [f32; 2],
}

impl Labels {
    /// The cross-entropy. The accuracy goes to the tally.
    pub fn loss(self, logits: Tensor<2>, step: &mut Step) -> Tensor<2> {
        step.tally.add_accuracy("accuracy", &argmax(&logits), &self.targets);
        let class_weights = Some(self.class_weights.to_vec());
        CrossEntropy { targets: self.targets, class_weights }.apply([logits])
    }
}

/// The training of a classifier in one fold.
pub struct Supervised<'a> {
    pub fit: Fit<'a>,
    people: &'a People<'a>,
    train_weights: [f32; 2],
    validation_weights: [f32; 2],
}

impl<'a> Supervised<'a> {
    /// Fails unless both classes train. With `balance`, they get the same total weight.
    pub fn new(job: &'a FoldJob, mut fit: Fit<'a>, balance: bool) -> Result<Self> {
        fit.test.clear();
        let people = &job.people;
        let subject = |&sample: &usize| (fit.describe)(sample).1;
        people.require_both_classes(fit.train.iter().map(subject), job.input)?;

        let class_weights = |samples: &[usize]| {
            let positive = samples.iter().filter(|sample| people.label(subject(sample))).count();
            if balance { balanced_weights([samples.len() - positive, positive]) } else { [1.0; 2] }
        };
        let train_weights = class_weights(&fit.train);
        let validation_weights = class_weights(&fit.validation);
        Ok(Self { fit, people, train_weights, validation_weights })
    }

    /// Trains `network`, or goes on from its checkpoint. The weights have the fact `log`.
    pub fn run<C: Classify>(&self, classifier: &C, network: C::Network) -> Result<Weights> {
        self.fit.run(&Labelled { supervised: self, classifier }, network)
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
        let Supervised { fit, people, train_weights, validation_weights } = self.supervised;
        let class = |&sample: &usize| u32::from(people.label((fit.describe)(sample).1));
        let labels = Labels {
            targets: shard.own(samples).iter().map(class).collect(),
            class_weights: if learning { *train_weights } else { *validation_weights },
        };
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
