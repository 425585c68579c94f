//! Trains the interview transformer in one fold. The images are made once for all folds and epochs;
//! the electrodes, scales and vocabulary come from the fold's training people alone.

use burn::tensor::{Device, Tensor};
use rand::RngExt;

use super::config::Config;
use super::network::{Input, InterviewTransformer};
use super::samples::{Layout, Samples};
use super::settings::Interview;
use super::vocabulary::Vocabulary;
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::engine::stage::Context;
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::training::classifier::model::labelled_rows;
use crate::training::classifier::partners::Partners;
use crate::training::classifier::partners::Parts;
use crate::training::classifier::supervised::{Classify, Labels, Supervised};
use crate::training::fitted::FoldJob;
use crate::training::people::People;
use crate::training::step::Step;
use crate::training::windows::Indexer;

/// What all folds share: the labelled people's windows.
pub struct Fitting<'a> {
    settings: &'a Interview,
    modalities: Vec<Modality>,
    /// The content of the tokenizer's file, if there is one.
    tokenizer: Option<String>,
    samples: Samples,
}

impl<'a> Fitting<'a> {
    pub fn new(settings: &'a Interview, context: &Context) -> Result<Self> {
        let (tokenizer, splitter) = settings.tokenizer()?;
        let modalities = settings.modalities(context.graph);
        let config = settings.config();

        let mut samples = Samples::new()?;
        let indexer = Indexer::new(context.tables.lake.store.clone());
        for (_, span) in labelled_rows(context, &settings.input)? {
            samples.add(&indexer, &span, usize::MAX, &modalities, &config, &splitter)?;
        }
        Ok(Self { settings, modalities, tokenizer, samples })
    }

    pub fn fit(&self, job: &FoldJob) -> Result<Weights> {
        let Self { settings, modalities, samples, .. } = self;
        let session = |window: usize| samples.windows[window].key.session.as_deref();
        let partners = samples.partners().within_visits(&job.context.cohort.truths, session);
        let describe = Box::new(|window| (partners.shape(window), partners.subject(window)));
        let fit = job.fit(settings.resolved_recipe(), partners.usable(), describe);
        let supervised = Supervised::new(job, fit, settings.balance, session)?;

        let layout = self.layout(&job.people, &supervised.fit.train)?;
        let has_words = modalities.contains(&Modality::Transcript);
        let config = Config {
            channels: layout.cap.0.len(),
            audio: modalities.contains(&Modality::Audio),
            vocabulary: if has_words { layout.vocabulary.size() } else { 0 },
            ..settings.config()
        };

        let task = Classification {
            samples,
            partners: &partners,
            layout: &layout,
            config,
            modality_dropout: settings.modality_dropout(),
            device: &job.context.tables.device,
        };
        let network = InterviewTransformer::new(&config, &mut supervised.init());
        Ok(supervised.run(&task, network)?.with("config", &config).with("layout", &layout))
    }

    fn layout(&self, people: &People, train: &[usize]) -> Result<Layout> {
        let windows = &self.samples.windows;
        let caps = windows.iter().filter_map(|window| Some((window.subject(), window.channels()?)));
        let cap = people.training_cap(&self.modalities, caps)?;

        let training = || train.iter().map(|&window| &windows[window]);
        let (persons, _) = people.numbered(training().map(|window| window.subject()));
        let spoken = training()
            .filter_map(|window| Some((persons[window.subject()], window.tokens.as_deref()?)));

        Ok(Layout {
            modalities: self.modalities.clone(),
            vocabulary: Vocabulary::fit(spoken, self.settings.vocabulary_limit()),
            scales: self.samples.scales(train, &cap, self.settings.config().frames)?,
            cap,
            tokenizer: self.tokenizer.clone(),
        })
    }
}

struct Classification<'a> {
    samples: &'a Samples,
    partners: &'a Partners<'a>,
    layout: &'a Layout,
    config: Config,
    modality_dropout: f32,
    device: &'a Device,
}

impl Classify for Classification<'_> {
    type Network = InterviewTransformer;
    type Input = Input;

    fn load(
        &self,
        windows: &[usize],
        shard: &Shard,
        learning: bool,
        random: &mut Random,
    ) -> Result<Self::Input> {
        // Partners are drawn for the whole batch, so they do not depend on how it is shared out.
        let sources: Vec<_> = windows
            .iter()
            .map(|&window| self.partners.complete(window, random.random::<u32>() as usize))
            .collect();

        // A batch that would lose every modality keeps them all.
        let present = self.partners.present(windows[0]);
        let withheld = Parts::those(|_| learning && random.random::<f32>() < self.modality_dropout);
        let left = present.without(withheld);
        let kept = if left.is_empty() { present } else { left };

        let own = shard.own(&sources);
        let mut input = self.samples.input(own, self.layout, &self.config, self.device)?;
        input.together = self.partners.together(windows[0]);
        Ok(input.only(kept))
    }

    fn loss(
        &self,
        network: &mut InterviewTransformer,
        input: Self::Input,
        labels: Labels,
        step: &mut Step,
    ) -> Tensor<2> {
        let planted = step.draw(|random| random.random_range(0..=2 * self.config.reach as u32));
        let output = network.forward(&input, Some(&planted), step);

        if step.learning {
            let loss = labels.loss(output.logits, step);
            let loss = step.term("label_loss", loss);
            return match output.synchronisation_loss {
                Some(synchronisation_loss) => loss + synchronisation_loss,
                None => loss,
            };
        }

        // Held-out people are classified as `score` would, without a planted offset.
        let logits = if output.synchronisation_loss.is_some() {
            network.forward(&input, None, step).logits
        } else {
            output.logits
        };
        labels.loss(logits, step)
    }
}
