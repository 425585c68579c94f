//! `kind: train`: a classifier per fold. A new model is a file here and a line in [`Train`].

mod e2mo;
mod logistic;

use burn::tensor::Device;

use super::context::{Context, Target};
use super::tables::WindowKey;
use super::{Graph, Kind, kinds};
use crate::error::Result;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::nn::weights::Weights;
use crate::settings::Check;
use crate::settings::node::{Mistake, Node};

kinds! {
    /// Trains a classifier on each fold's training people.
    pub enum Train by "model": Model {
        "logistic" => Logistic(logistic::Logistic),
        "e2mo" => E2mo(e2mo::E2mo),
    }
}

pub trait Model: Kind {
    /// The stage whose rows it scores.
    fn input(&self) -> &str;

    /// `folds` are the stored weights, in order.
    fn scorer(&self, store: &Store, folds: &[Weights], device: &Device) -> Result<Box<dyn Scorer>>;
}

/// One window's score.
pub struct Scored {
    pub window: WindowKey,
    pub probability: f64,
    /// What the model found amiss in its input.
    pub flags: Vec<String>,
}

pub trait Scorer: Send + Sync {
    /// Scores one recording's rows with the mean of `folds`.
    fn score(&self, rows: &Span, folds: &[usize]) -> Result<Vec<Scored>>;
}

impl Kind for Train {
    fn from_node(node: Node) -> Result<Self, Mistake> {
        Self::parse(node)
    }

    fn inputs(&self, graph: &Graph) -> Vec<String> {
        self.get().inputs(graph)
    }

    fn check(&self, graph: &Graph) -> Check {
        self.get().check(graph)
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        self.get().targets(name, context)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        self.get().run(name, context, targets)
    }

    fn size(&self, context: &Context) -> String {
        self.get().size(context)
    }
}

fn yes() -> bool {
    true
}
