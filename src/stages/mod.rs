//! One file per kind of stage: its settings, and tables in to tables out.
//! A new kind is a file here and a line in [`Stage`].

pub mod calibrate;
pub mod catalog;
pub mod compare;
pub mod context;
mod densenet;
mod embeddings;
pub mod eye_events;
mod features;
pub mod fitted;
pub mod ftsm;
mod network;
mod pretrain;
pub mod score;
pub mod spectrogram;
pub mod sql;
pub mod tables;
mod tokenizer;
pub mod train;
pub mod windows;
pub mod work;

use indexmap::IndexMap;

use self::catalog::sources::Sources;
use self::context::{Context, Target};
use self::work::job::{Job, Order};
use crate::base::error::{Result, suggest};
use crate::base::settings::node::{Mistake, Node};
use crate::base::settings::{Check, Invalid, require};
use crate::recording::Modality;

/// Declares an enum whose variants are told apart by the value of one key, and share a trait.
macro_rules! kinds {
    ($(#[doc = $doc:literal])+ pub enum $name:ident by $tag:literal: $shared:ident { $($word:literal => $variant:ident($type:ty),)+ }) => {
        $(#[doc = $doc])+
        #[derive(Debug, Clone, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[serde(tag = $tag)]
        #[allow(clippy::large_enum_variant, reason = "a pipeline has a handful of these")]
        pub enum $name {
            $(#[serde(rename = $word)] $variant($type),)+
        }

        impl $name {
            /// Serde would buffer a tagged value, and lose the places of its mistakes.
            pub fn parse(mut node: $crate::base::settings::node::Node) -> std::result::Result<Self, $crate::base::settings::node::Mistake> {
                let words = [$($word),+];
                let tag = node.take($tag).ok_or_else(|| node.lacks($tag, &words))?;
                match tag.parse::<String>()?.as_str() {
                    $($word => <$type as $shared>::from_node(node).map(Self::$variant),)+
                    other => Err(tag.mistake(format!("unknown {} `{other}`{}", $tag, $crate::base::error::suggest(other, words)))),
                }
            }

            #[allow(dead_code, reason = "not every such enum is named in messages")]
            pub fn word(&self) -> &'static str {
                match self {
                    $(Self::$variant(_) => $word,)+
                }
            }

            pub fn get(&self) -> &dyn $shared {
                match self {
                    $(Self::$variant(inner) => inner,)+
                }
            }
        }
    };
}
use kinds;

kinds! {
    /// A stage. Its name is the name of its table or model.
    pub enum Stage by "kind": Kind {
        "windows" => Windows(windows::Windows),
        "features" => Features(features::Features),
        "eye_events" => EyeEvents(eye_events::EyeEvents),
        "spectrogram" => Spectrogram(spectrogram::Spectrogram),
        "densenet" => Densenet(densenet::Densenet),
        "sql" => Sql(sql::Sql),
        "ftsm" => Ftsm(ftsm::Ftsm),
        "tokenizer" => Tokenizer(tokenizer::Tokenizer),
        "pretrain" => Pretrain(pretrain::Pretrain),
        "train" => Train(train::Train),
        "embeddings" => Embeddings(embeddings::Embeddings),
        "score" => Score(score::Score),
        "calibrate" => Calibrate(calibrate::Calibrate),
        "compare" => Compare(compare::Compare),
    }
}

/// Starts the job that another process has ordered.
fn start(order: &Order, site: &work::Site) -> Result<Job> {
    let workers = [
        Order::start::<catalog::scan::Scanner>,
        Order::start::<windows::cut::Cutter>,
        Order::start::<features::Measurer>,
        Order::start::<eye_events::Detector>,
        Order::start::<spectrogram::Analyser>,
        Order::start::<densenet::Viewer>,
        Order::start::<ftsm::Warper>,
        Order::start::<embeddings::Embedder>,
        Order::start::<score::Predictor>,
    ];
    let unknown =
        || Err(crate::base::error::Error::failed(format!("there is no worker `{}`", order.worker)));
    workers.into_iter().find_map(|start| start(order, site)).unwrap_or_else(unknown)
}

/// What every kind of stage can do.
pub trait Kind {
    fn from_node(node: Node) -> Result<Self, Mistake>
    where
        Self: Sized + serde::de::DeserializeOwned,
    {
        node.parse()
    }

    /// The stages that must be up to date first.
    fn inputs(&self, graph: &Graph) -> Vec<String>;

    /// Checks the settings. The stages that `inputs` names have passed their checks, if they exist.
    fn check(&self, graph: &Graph) -> Check;

    /// What the stage's tables should hold, given what its inputs hold or will hold.
    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>>;

    /// Brings the tables to their targets.
    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()>;

    /// The further tables that the stage writes. Their names begin with a stage's, so that no release adds a name that a user has taken.
    fn side_tables(&self, _name: &str, _graph: &Graph) -> Vec<String> {
        Vec::new()
    }

    /// Roughly how much the stage makes or reads, for `plan`.
    fn size(&self, context: &Context) -> String;
}

impl Stage {
    /// Whether the stage fits something, and so has a model and no table.
    pub fn is_fitted(&self) -> bool {
        matches!(self, Self::Tokenizer(_) | Self::Pretrain(_) | Self::Ftsm(_) | Self::Train(_))
    }

    /// Whether the lake has a table of the stage's name.
    pub fn has_table(&self) -> bool {
        !self.is_fitted() && !matches!(self, Self::Score(_))
    }
}

/// The sources and stages of a pipeline.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub struct Graph {
    pub sources: Sources,
    pub stages: IndexMap<String, Stage>,
}

impl Graph {
    /// Each stage's side tables, and the stage.
    pub fn side_tables(&self) -> impl Iterator<Item = (String, &String)> {
        self.stages.iter().flat_map(|(name, stage)| {
            stage.get().side_tables(name, self).into_iter().map(move |table| (table, name))
        })
    }

    /// Fails at the setting `key` unless the windows behind a checked stage have this modality.
    fn require_modality(&self, key: &str, stage: &str, modality: Modality) -> Check {
        require(
            self.windows(stage).modalities(self).contains(&modality),
            key,
            format!("`{stage}` has no {} data", modality.name()),
        )
    }

    /// The stage that the setting `key` names, which must be of one of these kinds.
    fn expect(&self, key: &str, name: &str, kinds: &[&str]) -> Result<&Stage, Invalid> {
        let unknown = || Invalid {
            key: key.to_owned(),
            message: format!("there is no stage `{name}`{}", suggest(name, self.stages.keys())),
        };
        let stage = self.stages.get(name).ok_or_else(unknown)?;
        require(
            kinds.contains(&stage.word()),
            key,
            format!(
                "`{name}` is a `{}` stage, and a `{}` stage is needed here",
                stage.word(),
                kinds.join("` or `")
            ),
        )?;
        Ok(stage)
    }

    /// The windows stage that a checked stage's rows come from.
    fn windows(&self, name: &str) -> &windows::Windows {
        match &self.stages[name] {
            Stage::Windows(windows) => windows,
            other => self.windows(&other.get().inputs(self)[0]),
        }
    }

    /// A stage and everything that it needs, inputs first; or the first cycle.
    pub fn lineage<'a>(
        &self,
        names: impl IntoIterator<Item = &'a String>,
    ) -> Result<Vec<String>, Vec<String>> {
        fn visit(
            graph: &Graph,
            name: &String,
            path: &mut Vec<String>,
            order: &mut Vec<String>,
        ) -> Result<(), Vec<String>> {
            if let Some(start) = path.iter().position(|other| other == name) {
                return Err(path[start..].iter().chain([name]).cloned().collect());
            }
            if let Some(stage) = graph.stages.get(name).filter(|_| !order.contains(name)) {
                path.push(name.clone());
                stage
                    .get()
                    .inputs(graph)
                    .iter()
                    .try_for_each(|input| visit(graph, input, path, order))?;
                order.extend(path.pop());
            }
            Ok(())
        }
        let mut order = Vec::new();
        names.into_iter().try_for_each(|name| visit(self, name, &mut Vec::new(), &mut order))?;
        Ok(order)
    }
}
