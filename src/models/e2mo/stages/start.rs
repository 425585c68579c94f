//! What the E²Mo stages share: the architecture of a fold, and the weights that it starts from.

use std::collections::BTreeSet;

use super::pretrain::Pretrain;
use crate::base::error::{Error, Result, Within};
use crate::base::hash::fingerprint;
use crate::base::settings::{Check, require};
use crate::dsp::stats::Moments;
use crate::engine::stage::{Context, Graph};
use crate::eval::split::Role;
use crate::lake::schema::MODELS;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::models::e2mo::input::RATES_HZ;
use crate::models::e2mo::{Architecture, Branch, Size};
use crate::nn::layers::Init;
use crate::nn::weights::Weights;
use crate::recording::{Modality, Window, electrodes};
use crate::stages::windows::Windows;
use crate::training::dataset::Dataset;
use crate::training::fit::Fit;
use crate::training::fitted::FoldJob;
use crate::training::people::People;
use crate::training::recipe::Recipe;
use crate::training::scale::scale;
use crate::training::stored;
use crate::training::windows::{self, Indexer, WindowKey, WindowRow};

/// The eye channels' scale is measured on about this many windows.
const SCALE_WINDOWS: usize = 2000;
/// Small enough for a batch's activations to stay in the cache.
const INFERENCE_BATCH: usize = 16;
const MAX_SECONDS: f64 = 60.0;

/// The settings that shape a network, from whichever stage.
pub struct Network<'a> {
    pub input: &'a str,
    pub modalities: Vec<Modality>,
    pub size: Option<Size>,
    pub without: &'a [Branch],
    pub from: Option<&'a str>,
    pub checkpoint: Option<&'a str>,
}

/// One fold, ready to train.
pub struct Prepared {
    pub architecture: Architecture,
    pub init: Init,
    start: Weights,
    /// The content hashes of every recording that has shaped the weights, here or before.
    seen: BTreeSet<String>,
}

/// Why E²Mo cannot read a recording's windows, if it cannot.
pub fn unfit(window: &WindowRow, architecture: &Architecture) -> Option<String> {
    let wrong_rate = architecture.modalities.iter().find_map(|&modality| {
        let (rate_hz, needed) = (window.layout(modality)?.1, RATES_HZ[modality as usize]);
        (rate_hz != needed as f64).then(|| {
            format!(
                "E²Mo reads {} at {needed} Hz, and subject `{}` has {rate_hz} Hz; add `resample: {needed}`",
                modality.name(),
                window.subject
            )
        })
    });
    wrong_rate.or((window.duration_s > architecture.seconds as f64)
        .then(|| format!("the network reads windows of at most {}s", architecture.seconds)))
}

impl Network<'_> {
    pub fn inputs(&self) -> Vec<String> {
        [self.input].into_iter().chain(self.from).map(str::to_owned).collect()
    }

    pub fn check(&self, graph: &Graph) -> Check {
        let windows = Windows::behind(graph, self.input);
        let whole = windows.length.0.fract() == 0.0 && windows.length.0 <= MAX_SECONDS;
        require(
            whole,
            "input",
            format!(
                "E²Mo reads windows of whole seconds, at most {MAX_SECONDS}, and `{}` has {}",
                self.input, windows.length
            ),
        )?;
        require(!self.modalities.is_empty(), "modalities", "name at least one")?;
        for &modality in &self.modalities {
            require(
                Modality::PAIR.contains(&modality),
                "input",
                "E²Mo reads `eeg` and `eye` data",
            )?;
            graph.require_modality("input", self.input, modality)?;
            let needed = RATES_HZ[modality as usize];
            let fits =
                windows.stated_rate_hz(modality).is_none_or(|rate_hz| rate_hz == needed as f64);
            require(
                fits,
                "input",
                format!(
                    "E²Mo reads {} at {needed} Hz; give `{}` the step `resample: {needed}`",
                    modality.name(),
                    self.input
                ),
            )?;
        }
        require(
            self.from.is_none() || self.checkpoint.is_none(),
            "checkpoint",
            "give `from` or `checkpoint`, not both",
        )?;
        let Some(from) = self.from else { return Ok(()) };
        graph.expect("from", from, &["pretrain"])?;
        let inherited = self.from.and_then(|from| inherited_size(graph, from));
        require(
            self.size.zip(inherited).is_none_or(|(own, inherited)| own == inherited),
            "size",
            format!("differs from that of `{from}`; leave it out"),
        )
    }

    fn checkpoint_path(&self, fold: usize) -> Option<String> {
        self.checkpoint.map(|path| path.replace("{fold}", &fold.to_string()))
    }

    /// What identifies the starting weights of all folds.
    pub fn start_version(&self, context: &Context) -> Result<Vec<String>> {
        let folds = context.cohort.folds.as_ref().map_or(1, Vec::len);
        let paths: BTreeSet<String> =
            (0..folds).filter_map(|fold| self.checkpoint_path(fold)).collect();
        let hashes = paths
            .iter()
            .map(|path| Ok(fingerprint(blake3::hash(&Store::read_file(path)?).as_bytes())));
        self.from
            .and_then(|from| context.tables.planned(MODELS).remove(from))
            .map(Ok)
            .into_iter()
            .chain(hashes)
            .collect()
    }

    fn start(&self, context: &Context, people: &People) -> Result<Option<Weights>> {
        if let Some(from) = self.from {
            return stored::weights_in_fold(context.tables, from, people.fold).map(Some);
        }
        let Some(path) = self.checkpoint_path(people.fold) else { return Ok(None) };
        let weights = Weights::from_bytes(&Store::read_file(&path)?).within(&path)?;
        let seen: BTreeSet<String> = weights.fact("seen").map_err(|_| {
            Error::failed(format!("{path}: these are not the weights of an E²Mo stage"))
        })?;
        match seen.intersection(&people.hashes(&[Role::Test])).count() {
            0 => Ok(Some(weights)),
            leaked => Err(Error::failed(format!(
                "{path} was trained on {leaked} recordings of this fold's test people; use a checkpoint that has not seen them"
            ))),
        }
    }

    pub fn prepare<'a>(
        &'a self,
        job: &FoldJob<'a>,
        data: &'a Dataset,
        recipe: Recipe,
    ) -> Result<(Prepared, Fit<'a>)> {
        let FoldJob { context, people, .. } = job;
        let fit = job.fit(recipe, data.with_any(&self.modalities), data.describe(&self.modalities));
        if fit.train.is_empty() {
            return Err(Error::failed(format!(
                "`{}` has no window to train on; see the `problems` table",
                self.input
            )));
        }
        let start = self.start(context, people)?;
        let architecture = self.architecture(
            context,
            data,
            &fit.train,
            start.as_ref().map(|weights| weights.fact("architecture")).transpose()?,
        )?;
        if let Some(why) = data
            .recordings
            .iter()
            .filter(|source| people.role(&source.layout.subject).is_some())
            .find_map(|source| unfit(&source.layout, &architecture))
        {
            return Err(Error::failed(why));
        }
        let mut seen = people.hashes(&[Role::Train, Role::Validation]);
        seen.extend(
            start
                .as_ref()
                .map(|weights| weights.fact::<Vec<String>>("seen"))
                .transpose()?
                .unwrap_or_default(),
        );

        Ok((
            Prepared { architecture, init: fit.init(), start: start.unwrap_or_default(), seen },
            fit,
        ))
    }

    /// The inherited architecture, grown by what the training windows add.
    fn architecture(
        &self,
        context: &Context,
        data: &Dataset,
        train: &[usize],
        inherited: Option<Architecture>,
    ) -> Result<Architecture> {
        let fresh = || Architecture {
            size: self.size.unwrap_or_default(),
            modalities: Vec::new(),
            without: Vec::new(),
            seconds: 0,
            electrodes: Vec::new(),
            eye_scale: None,
        };
        let mut architecture = inherited.unwrap_or_else(fresh);
        if self.size.is_some_and(|size| size != architecture.size) {
            return Err(Error::failed(
                "`size` differs from that of the starting weights; leave it out",
            ));
        }
        architecture.modalities.clone_from(&self.modalities);
        architecture.without.extend(self.without);
        architecture.seconds =
            architecture.seconds.max(Windows::behind(context.graph, self.input).length.0 as usize);
        let sources = data.recordings.iter().filter(|source| {
            train.partition_point(|&window| window < source.windows.start)
                < train.partition_point(|&window| window < source.windows.end)
        });
        let caps: BTreeSet<_> =
            sources.filter_map(|source| source.layout.eeg_channels.as_ref()).collect();
        let mut names: BTreeSet<String> = caps
            .into_iter()
            .flat_map(|cap| cap.iter())
            .map(|name| electrodes::canonical(name))
            .collect();
        names.retain(|name| !architecture.electrodes.contains(name));
        architecture.electrodes.extend(names);
        if architecture.eye_scale.is_none() && self.modalities.contains(&Modality::Eye) {
            let mut moments = [Moments::default(); 4];
            each_eye_window(data, train, |eye| {
                moments
                    .iter_mut()
                    .zip(eye.rows())
                    .for_each(|(moments, samples)| moments.add(samples))
            })?;
            architecture.eye_scale = Some(moments.map(scale));
        }
        Ok(architecture)
    }
}

/// Shows `visit` the eye data of an even sample of `windows`.
pub fn each_eye_window(
    data: &Dataset,
    windows: &[usize],
    mut visit: impl FnMut(&crate::recording::Signal),
) -> Result<()> {
    let with_eye: Vec<usize> = windows
        .iter()
        .copied()
        .filter(|&window| data.shape(window, &[Modality::Eye]) != [0; 2])
        .collect();
    for &window in with_eye.iter().step_by(with_eye.len() / SCALE_WINDOWS + 1) {
        data.read(&[window], &[Modality::Eye])?.iter().flatten().flatten().for_each(&mut visit);
    }
    Ok(())
}

/// The size of a pretrain stage, where the pipeline states it.
fn inherited_size(graph: &Graph, name: &str) -> Option<Size> {
    let stage = graph.get::<Pretrain>(name)?;
    match &stage.from {
        Some(from) => inherited_size(graph, from),
        None => stage.size.or(stage.checkpoint.is_none().then(Size::default)),
    }
}

impl Prepared {
    /// Has `run` train `network` from the starting weights that it shares, and labels the result.
    pub fn train<M: burn::module::Module>(
        &self,
        network: M,
        run: impl FnOnce(M) -> Result<Weights>,
    ) -> Result<Weights> {
        let weights = run(self.start.load_shared("", network))?;
        Ok(weights.with("architecture", &self.architecture).with("seen", &self.seen))
    }
}

/// A stored network, for inference. Its parameters are the tensors under `prefix`.
pub fn restore<M: burn::module::Module>(
    weights: &Weights,
    prefix: &str,
    device: &burn::tensor::Device,
    make: impl FnOnce(&Architecture, &mut Init) -> M,
) -> Result<(Architecture, M)> {
    let architecture: Architecture = weights.fact("architecture")?;
    let network = stored::network(weights, prefix, device, |init| Ok(make(&architecture, init)))?;
    Ok((architecture, network))
}

/// The windows of one recording that a network can read, in batches of one shape.
pub fn inference_batches<'a>(
    indexer: &'a Indexer,
    span: &'a Span,
    architecture: &'a Architecture,
) -> Result<impl Iterator<Item = Result<(Vec<WindowKey>, Vec<Window>)>> + 'a> {
    let mut windows = indexer.windows(span)?;
    if let Some(why) = windows.iter().find_map(|(window, _)| unfit(window, architecture)) {
        return Err(Error::input("unlike_training", why));
    }
    let shape = |window: &WindowRow| {
        Modality::PAIR.map(|modality| {
            architecture.modalities.contains(&modality) && window.layout(modality).is_some()
        })
    };
    windows.retain(|(window, _)| shape(window) != [false; 2]);
    windows.sort_by_key(|(window, _)| shape(window));
    let batches: Vec<Vec<_>> = windows
        .chunk_by(|a, b| shape(&a.0) == shape(&b.0))
        .flat_map(|alike| alike.chunks(INFERENCE_BATCH))
        .map(<[_]>::to_vec)
        .collect();
    let read = |(window, ends): (WindowRow, _)| {
        Ok((
            WindowKey::from(&window),
            windows::read(&indexer.store, span, &window, ends, &architecture.modalities)?,
        ))
    };
    Ok(batches.into_iter().map(move |batch| batch.into_iter().map(read).collect()))
}
