//! `model: interview_transformer`.

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::network::{Config, Input, InterviewTransformer, Part};
use super::samples::{self, Layout, MODALITIES, Samples};
use super::scoring;
use super::vocabulary::{Splitter, Vocabulary};
use crate::base::error::{Result, Within};
use crate::base::hash::{Random, fingerprint};
use crate::base::settings::{Check, require};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::lake::store::Store;
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::training::classifier::model::{Fitter, Identity, Model, labelled_rows};
use crate::training::classifier::partners::{PARTS, Partners};
use crate::training::classifier::scored::Scorer;
use crate::training::classifier::settings::{self, Preset};
use crate::training::classifier::supervised::{Classify, Labels, Supervised};
use crate::training::recipe::{Recipe, Training};
use crate::training::step::Step;
use crate::training::windows::Indexer;

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe =
    Recipe { epochs: 20, batch_size: 16, betas: [0.9, 0.999], ..Recipe::SMALL_COHORT };

/// The interview transformer, on any of EEG, sound and words. A window that lacks one is paired with another window
/// of its subject. `score` writes three tables.
/// `<stage>_shapley` has each modality's exact Shapley value; they add up to the subject's
/// probability less 0.5. `<stage>_attention` has each EEG channel's weight; they add up to 1.
/// `<stage>_offsets` has how well sound agrees with EEG if it is that late: the highest value names
/// its offset.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Interview {
    /// A `windows` stage.
    pub input: String,
    /// Any of `eeg`, `audio` and `transcript`. Default: those of the input.
    pub modalities: Option<Vec<Modality>>,
    /// `paper` has images of 224 × 224 pixels in patches of 16, and `small` two rows of patches of 8. Gives the next five their defaults.
    #[serde(default)]
    pub size: Preset,
    /// The columns of patches; one a second gives the paper's five values a second. Default: 12, or 14 for `paper`.
    pub frames: Option<usize>,
    /// The text tokens of a window; further ones are left out. Default: 32, or 64 for `paper`.
    pub tokens: Option<usize>,
    /// Default: 32, or 128 for `paper`.
    pub width: Option<usize>,
    /// Default: 2, or 8 for `paper`.
    pub heads: Option<usize>,
    /// Of self-attention. Default: 1, or 4 for `paper`.
    pub blocks: Option<usize>,
    /// The synchronisation module's largest offset, in frames. Default: 4.
    pub reach: Option<usize>,
    /// A Hugging Face `tokenizer.json`. Default: lower-case words, and single Chinese characters.
    pub tokenizer: Option<String>,
    /// The most tokens to learn, from those that two training people use. Default: 5,000.
    pub vocabulary: Option<usize>,
    /// Default: 0.1.
    pub dropout: Option<f32>,
    /// How often each modality is withheld from a batch, so that the others can stand alone. Default: 0.2.
    pub modality_dropout: Option<f32>,
    /// Blocks to leave out.
    #[serde(default)]
    pub without: Vec<Part>,
    /// Gives both classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// Default: 20 epochs, batches of 16, betas 0.9 and 0.999.
    #[serde(default)]
    pub training: Training,
}

impl Interview {
    fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        settings::modalities_among(&MODALITIES, self.modalities.as_deref(), graph, &self.input)
    }

    /// Without the sizes that come from the data.
    fn config(&self) -> Config {
        let (size, has) = (self.size, |part| !self.without.contains(&part));
        Config {
            patch: size.pick(8, 16),
            rows: size.pick(2, 14),
            frames: self.frames.unwrap_or(size.pick(12, 14)),
            tokens: self.tokens.unwrap_or(size.pick(32, 64)),
            width: self.width.unwrap_or(size.pick(32, 128)),
            heads: self.heads.unwrap_or(size.pick(2, 8)),
            blocks: if has(Part::SelfAttention) {
                self.blocks.unwrap_or(size.pick(1, 4))
            } else {
                0
            },
            cross_attention: has(Part::CrossAttention),
            reach: if has(Part::Synchronisation) { self.reach.unwrap_or(4) } else { 0 },
            dropout: self.dropout.unwrap_or(0.1),
            channels: 0,
            audio: false,
            vocabulary: 0,
        }
    }

    fn tokenizer(&self) -> Result<(Option<String>, Splitter)> {
        let definition = self
            .tokenizer
            .as_deref()
            .map(Store::read_file)
            .transpose()?
            .map(|bytes| crate::formats::text::decode(&bytes));
        let splitter = Splitter::new(definition.as_deref())
            .within(self.tokenizer.as_deref().unwrap_or_default())?;
        Ok((definition, splitter))
    }

    fn modality_dropout(&self) -> f32 {
        self.modality_dropout.unwrap_or(0.2)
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
        let sources: Vec<_> = windows
            .iter()
            .map(|&window| self.partners.complete(window, random.random::<u32>() as usize))
            .collect();
        let (present, withheld) = (
            self.partners.shape(windows[0]),
            (0..PARTS).map(|part| {
                usize::from(learning && random.random::<f32>() < self.modality_dropout) << part
            }),
        );
        let kept = Some(present[0] & !withheld.sum::<usize>())
            .filter(|&kept| kept > 0)
            .unwrap_or(present[0]);
        let input = Input {
            together: present[1] == 1,
            ..self.samples.input(shard.own(&sources), self.layout, &self.config, self.device)?
        };
        Ok(samples::only(&input, kept))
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
            return output
                .synchronisation_loss
                .into_iter()
                .fold(step.term("label_loss", loss), |sum, term| sum + term);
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

impl Model for Interview {
    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        let config = self.config();
        graph.expect("input", &self.input, &["windows"])?;
        settings::check_modalities(&MODALITIES, self.modalities.as_deref(), graph, &self.input)?;

        settings::check_sizes(
            &[
                ("frames", config.frames, 256),
                ("tokens", config.tokens, 4096),
                ("width", config.width, 4096),
                ("heads", config.heads, 64),
            ],
            config.dropout,
        )?;
        settings::check_sizes(
            &[
                ("blocks", self.blocks.unwrap_or(1), 64),
                ("vocabulary", self.vocabulary.unwrap_or(1), 1_000_000),
            ],
            0.0,
        )?;
        require(
            config.width.is_multiple_of(config.heads),
            "heads",
            format!("must divide the width, {}", config.width),
        )?;
        require(
            config.reach < config.frames,
            "reach",
            format!("must be below the {} frames", config.frames),
        )?;
        require(
            (0.0..1.0).contains(&self.modality_dropout()),
            "modality_dropout",
            "must be from 0 to below 1",
        )
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        let network = (
            self.modalities(context.graph),
            self.config(),
            fingerprint(&self.tokenizer()?.0),
            self.vocabulary,
            self.modality_dropout(),
        );
        Ok(SettingsHash::new(
            ALGORITHM,
            &("interview_transformer", network, self.balance, self.training.or(&DEFAULTS)),
        )
        .into())
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.training.or(&DEFAULTS))
    }

    fn pairs_by_person(&self) -> bool {
        true
    }

    fn explanations(&self) -> &'static [&'static str] {
        &scoring::EXPLANATIONS
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let ((tokenizer, splitter), modalities, mut samples) =
            (self.tokenizer()?, self.modalities(context.graph), Samples::new()?);
        let indexer = Indexer::new(context.tables.lake.store.clone());
        for (_, span) in labelled_rows(context, &self.input)? {
            samples.add(&indexer, &span, usize::MAX, &modalities, &self.config(), &splitter)?;
        }
        Ok(Box::new(move |job| {
            let people = &job.people;
            let partners = samples.partners();
            let describe = Box::new(|at| (partners.shape(at), partners.subject(at)));
            let fit = job.fit(self.training.or(&DEFAULTS), partners.usable(), describe);
            let supervised = Supervised::new(job, fit, self.balance)?;
            let fit = &supervised.fit;
            let caps = samples.windows.iter().filter_map(|window| {
                Some((window.key.subject.as_str(), &window.eeg.as_ref()?.0[..]))
            });
            let (cap, (persons, _)) = (
                people.training_cap(&modalities, caps)?,
                people.numbered(fit.train.iter().map(|&at| partners.subject(at))),
            );
            let spoken = fit.train.iter().filter_map(|&at| {
                Some((persons[partners.subject(at)], samples.windows[at].tokens.as_deref()?))
            });
            let vocabulary = Vocabulary::fit(spoken, self.vocabulary.unwrap_or(5000));
            let config = Config {
                channels: cap.0.len(),
                audio: modalities.contains(&Modality::Audio),
                vocabulary: if modalities.contains(&Modality::Transcript) {
                    vocabulary.size()
                } else {
                    0
                },
                ..self.config()
            };
            let layout = Layout {
                modalities: modalities.clone(),
                scales: samples.scales(&fit.train, &cap, config.frames)?,
                cap,
                vocabulary,
                tokenizer: tokenizer.clone(),
            };
            let (modality_dropout, device) = (self.modality_dropout(), &context.tables.device);
            let task = Classification {
                samples: &samples,
                partners: &partners,
                layout: &layout,
                config,
                modality_dropout,
                device,
            };
            Ok(supervised
                .run(&task, InterviewTransformer::new(&config, &mut fit.init()))?
                .with("config", &config)
                .with("layout", &layout))
        }))
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        Ok(Box::new(scoring::Stored::new(weights, device)?))
    }
}
