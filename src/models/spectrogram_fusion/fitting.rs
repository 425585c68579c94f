//! Trains the linear layer in one fold. The embeddings are read once for all folds and epochs.

use burn::tensor::{Device, Tensor};
use rand::RngExt;

use super::densenet::FEATURES;
use super::network::Fusion;
use super::samples::{Layout, Samples, View};
use super::settings::SpectrogramFusion;
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::dsp::stats::Moments;
use crate::engine::stage::Context;
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::training::classifier::model::labelled_rows;
use crate::training::classifier::supervised::{Classify, Labels, Supervised};
use crate::training::fitted::FoldJob;
use crate::training::scale::scale;
use crate::training::step::Step;

/// The scales are measured on at most this many windows.
const SCALE_WINDOWS: usize = 2000;

/// What all folds share: the labelled people's embeddings.
pub struct Fitting<'a> {
    settings: &'a SpectrogramFusion,
    modalities: Vec<Modality>,
    samples: Samples,
}

impl<'a> Fitting<'a> {
    pub fn new(settings: &'a SpectrogramFusion, context: &Context) -> Result<Self> {
        let mut samples = Samples::new()?;
        for (_, span) in labelled_rows(context, &settings.input)? {
            samples.add(&context.tables.lake.store, &span)?;
        }
        Ok(Self { settings, modalities: settings.modalities(context.graph), samples })
    }

    pub fn fit(&self, job: &FoldJob) -> Result<Weights> {
        let Self { settings, modalities, samples } = self;
        let windows = samples.windows.iter();
        let caps = windows.map(|window| (window.key.subject.as_str(), &window.channels[..]));
        let cap = job.people.training_cap(modalities, caps)?;
        let session = |window: usize| samples.windows[window].key.session.as_deref();
        let mut view = View::new(samples, modalities, &cap);
        view.partners = view.partners.within_visits(&job.context.cohort.truths, session);

        // Any windows can share a batch, since an absent branch is only zeros.
        let describe = Box::new(|window| ([0; 2], view.partners.subject(window)));
        let fit = job.fit(settings.resolved_recipe(), view.partners.usable(), describe);
        let supervised = Supervised::new(job, fit, settings.balance, session)?;

        let scales = self.scales(&view, &supervised.fit.train)?;
        let layout = Layout { modalities: modalities.clone(), cap, scales };

        let device = &job.context.tables.device;
        let task = Classification { view: &view, layout: &layout, device };
        let network = Fusion::new(modalities.len(), &mut supervised.init());
        Ok(supervised.run(&task, network)?.with("layout", &layout))
    }

    fn scales(&self, view: &View, train: &[usize]) -> Result<Vec<[f32; 2]>> {
        let mut moments = vec![Moments::default(); self.modalities.len() * FEATURES];
        for &window in train.iter().step_by(train.len() / SCALE_WINDOWS + 1) {
            for (moments, value) in moments.iter_mut().zip(view.features(window, window)?) {
                moments.add_one(value);
            }
        }
        Ok(moments.into_iter().map(scale).collect())
    }
}

struct Classification<'a> {
    view: &'a View<'a>,
    layout: &'a Layout,
    device: &'a Device,
}

impl Classify for Classification<'_> {
    type Network = Fusion;
    type Input = Tensor<2>;

    fn load(
        &self,
        windows: &[usize],
        shard: &Shard,
        _: bool,
        random: &mut Random,
    ) -> Result<Self::Input> {
        // Partners are drawn for the whole batch, so they do not depend on how it is shared out.
        let drawn: Vec<(usize, usize)> =
            windows.iter().map(|&window| (window, random.random::<u32>() as usize)).collect();
        self.view.input(shard.own(&drawn).iter().copied(), &self.layout.scales, self.device)
    }

    fn loss(
        &self,
        network: &mut Fusion,
        features: Self::Input,
        labels: Labels,
        step: &mut Step,
    ) -> Tensor<2> {
        labels.loss(network.logits(features), step)
    }
}
