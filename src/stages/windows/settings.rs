//! The settings of a `windows` stage: what they mean for each modality, and their check.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::around::Around;
use super::blocks::Blocks;
use super::eye::Align;
use super::pairs::{self, Pair, Pairing, is_speech};
use super::steps::{AudioStep, EegStep, EyeStep};
use super::transcribe::Transcribe;
use crate::base::error::Result;
use crate::base::settings::{Check, Pattern, Seconds, require, under};
use crate::engine::cohort::Fault;
use crate::engine::stage::{Context, Graph};
use crate::recording::eye::Screen;
use crate::recording::positions::Montage;
use crate::recording::{Modality, electrodes};

/// Cleans recordings and cuts them into windows. It reads the modalities that have a list of
/// steps, which may be empty; with no list at all, every source.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Windows {
    /// The length of a window. It is needed unless there is `around`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    length: Option<Seconds>,
    /// From one window's start to the next. Default: `length`.
    pub stride: Option<Seconds>,
    /// The steps on the EEG, in order.
    pub eeg: Option<Vec<EegStep>>,
    /// The steps on the eye data, in order.
    pub eye: Option<Vec<EyeStep>>,
    /// Needed with both modalities.
    pub align: Option<Align>,
    /// For `align: markers`, the events that count. Its first group, if it has one, is the name
    /// that must agree.
    pub markers: Option<Pattern>,
    /// Cuts windows inside task blocks.
    pub blocks: Option<Blocks>,
    /// The events of an EEG recording that no window may overlap. Default: those that begin with
    /// `bad`, in any case.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bad: Option<Pattern>,
    /// The steps on the sound, in order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub audio: Option<Vec<AudioStep>>,
    /// Whether to read the `transcript` source. Default: wherever sound is read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transcript: Option<bool>,
    /// For sound without a transcript.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transcribe: Option<Transcribe>,
    /// For speech that was recorded together with the EEG: how long before the EEG it starts. Both
    /// then share their windows. Without it speech has windows of its own, which models pair with
    /// the EEG by person.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub audio_offset: Option<Seconds>,
    /// The length and the stride of speech's own windows. Default: `length` and `stride`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub audio_length: Option<Seconds>,
    /// Cuts windows at events. The times of a `baseline` step then count from the event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub around: Option<Around>,
}

/// How long windows are, and how far apart they start.
#[derive(Clone, Copy)]
pub(super) struct Spacing {
    pub length_s: f64,
    pub stride_s: f64,
}

/// How one cohort was recorded, as far as the steps need to know.
#[derive(Default, Serialize, Deserialize)]
pub struct Setup {
    pub cohort: Option<String>,
    pub screen: Screen,
    pub montage: Montage,
}

impl Windows {
    /// The length of a checked stage's windows.
    pub fn length(&self) -> Seconds {
        match &self.around {
            // In whole nanoseconds, -200ms to 800ms is exactly one second.
            Some(Around { from, to, .. }) => Seconds(((to.0 - from.0) * 1e9).round() / 1e9),
            None => self.length.unwrap_or_default(),
        }
    }

    pub(super) fn stride_s(&self) -> f64 {
        self.stride.unwrap_or(self.length()).0
    }

    /// The samples in a window of EEG or eye data.
    pub(super) fn samples(&self, rate_hz: f64) -> usize {
        (self.length().0 * rate_hz).round() as usize
    }

    /// The spacing of the windows whose clock a recording of the modality `main` gives.
    pub(super) fn spacing(&self, main: Modality) -> Spacing {
        match self.audio_length {
            Some(Seconds(length_s)) if is_speech(main) => Spacing { length_s, stride_s: length_s },
            _ => Spacing { length_s: self.length().0, stride_s: self.stride_s() },
        }
    }

    pub(super) fn eeg_steps(&self) -> &[EegStep] {
        self.eeg.as_deref().unwrap_or_default()
    }

    /// The step with its times counted from a window's start.
    pub(super) fn on_window_clock(&self, step: &EegStep) -> EegStep {
        let (EegStep::Baseline(span), Some(around)) = (step, &self.around) else {
            return step.clone();
        };
        let moved = |time: Seconds| Seconds(((time.0 - around.from.0) * 1e9).round() / 1e9);
        EegStep::Baseline(span.map(|time| time.map(moved)))
    }

    /// Of a recording's bad channels, the flat ones that no `interpolate` replaces.
    pub fn left_flat(&self, faults: &[(String, Fault)]) -> Vec<String> {
        let is_repaired = |fault: &Fault| {
            let mut steps = self.eeg_steps().iter();
            steps.any(|step| matches!(step, EegStep::Interpolate(own) if own.contains(fault)))
        };
        let is_replaced =
            |name: &String| faults.iter().any(|(other, fault)| other == name && is_repaired(fault));

        let flat =
            faults.iter().filter(|(name, fault)| *fault == Fault::Flat && !is_replaced(name));
        flat.map(|(name, _)| name.clone()).collect()
    }

    pub(super) fn eye_steps(&self) -> &[EyeStep] {
        self.eye.as_deref().unwrap_or_default()
    }

    pub(super) fn audio_steps(&self) -> &[AudioStep] {
        self.audio.as_deref().unwrap_or_default()
    }

    /// Whether the settings ask for a modality by name.
    fn lists(&self, modality: Modality) -> bool {
        match modality {
            Modality::Eeg => self.eeg.is_some(),
            Modality::Eye => self.eye.is_some(),
            Modality::Audio => self.audio.is_some(),
            Modality::Transcript => self.transcript == Some(true),
        }
    }

    /// Whether it reads a modality's source, if there is one.
    fn wants(&self, modality: Modality) -> bool {
        if modality == Modality::Transcript {
            return self.transcript.unwrap_or_else(|| self.wants(Modality::Audio));
        }
        self.lists(modality) || !Modality::ALL.into_iter().any(|other| self.lists(other))
    }

    /// The modalities whose sources it reads.
    pub(super) fn sources(&self, graph: &Graph) -> Vec<Modality> {
        let present = Modality::ALL.into_iter().filter(|&modality| graph.sources.has(modality));
        present.filter(|&modality| self.wants(modality)).collect()
    }

    /// The rate that a step sets for one modality.
    pub fn stated_rate_hz(&self, modality: Modality) -> Option<f64> {
        match modality {
            Modality::Eeg => self.eeg_steps().iter().rev().find_map(|step| match step {
                EegStep::Resample(rate_hz) => Some(*rate_hz),
                _ => None,
            }),
            Modality::Eye => self.eye_steps().iter().rev().find_map(|step| match step {
                EyeStep::Resample(rate_hz) => Some(*rate_hz),
                _ => None,
            }),
            Modality::Audio => self.audio_steps().iter().rev().find_map(|step| match step {
                AudioStep::Resample(rate_hz) => Some(*rate_hz),
                _ => None,
            }),
            Modality::Transcript => None,
        }
    }

    /// How many EEG channels the last `pick` leaves.
    pub(super) fn picked_channels(&self) -> Option<usize> {
        self.eeg_steps().iter().rev().find_map(|step| match step {
            EegStep::Pick(names) => Some(names.len()),
            _ => None,
        })
    }

    /// Whether one of a recording's channels is a bipolar pair such as `Fz-Cz`, whose first
    /// electrode the steps name or keep.
    pub(super) fn meets_hidden_pair(&self, channels: &[String]) -> bool {
        let labels: Vec<&str> = channels.iter().map(String::as_str).collect();
        let is_named = |label: &str| {
            self.eeg_steps().iter().any(|step| match step {
                EegStep::Pick(names) | EegStep::Reference(names) => {
                    names.iter().any(|name| electrodes::is_spelling(name, label))
                }
                _ => false,
            })
        };

        let mut pairs = labels.iter().zip(electrodes::hidden_pairs(&labels));
        pairs.any(|(label, is_pair)| {
            is_pair && (self.picked_channels().is_none() || is_named(label))
        })
    }

    /// The units of the table, by the id of their main recording.
    pub fn pairs<'a>(&self, context: &Context<'a>) -> BTreeMap<&'a str, Pair<'a>> {
        let sources = &context.graph.sources;
        let mut pairs = BTreeMap::new();
        for cohort in sources.cohorts() {
            // A cohort that has no source of a modality does not miss it.
            let mut read = self.sources(context.graph);
            read.retain(|&modality| sources.get(modality, cohort).is_some());
            let pairing = Pairing {
                read: &read,
                shared_clock: self.audio_offset.is_some(),
                transcribes: self.transcribe.is_some(),
            };

            let own =
                context.cohort.usable().filter(|(found, _)| found.cohort.as_deref() == cohort);
            pairs.append(&mut pairs::find(own, &pairing));
        }
        pairs
    }

    pub(super) fn has_ica(&self) -> bool {
        self.eeg_steps().iter().any(|step| matches!(step, EegStep::Ica(_)))
    }

    /// What it takes from one cohort's sources.
    pub(super) fn setup(&self, graph: &Graph, cohort: Option<&str>) -> Result<Setup> {
        let mut setup = Setup { cohort: cohort.map(str::to_owned), ..Setup::default() };
        if let Some(source) = graph.sources.get(Modality::Eye, cohort)
            && self.wants(Modality::Eye)
        {
            setup.screen = source.screen;
        }

        let needs_places =
            |step: &EegStep| matches!(step, EegStep::Ica(_) | EegStep::Interpolate(_));
        if self.eeg_steps().iter().any(needs_places) {
            setup.montage = graph.sources.montage_of(cohort)?;
        }
        Ok(setup)
    }

    pub(super) fn check_settings(&self, graph: &Graph) -> Check {
        self.check_extent(graph)?;
        require(self.stride_s() >= 0.001, "stride", "must be at least 1ms")?;

        for modality in Modality::ALL.into_iter().filter(|&modality| self.lists(modality)) {
            let name = modality.name();
            let present = graph.sources.has(modality);
            require(present, name, format!("there is no `{name}` source"))?;
        }

        if let Some(Blocks { start, tasks, .. }) = &self.blocks {
            require(start.is_some() || !tasks.is_empty(), "blocks", "needs `start` or `tasks`")?;
        }

        let read = self.sources(graph);
        self.check_eeg()?;
        self.check_eye(graph)?;
        require(!read.is_empty(), "transcript", "leaves nothing to read")?;
        self.check_speech(&read)
    }

    fn check_extent(&self, graph: &Graph) -> Check {
        if self.around.is_none() {
            require(self.length.is_some(), "length", "the key `length` is missing")?;
            return check_length("length", self.length());
        }

        require(self.length.is_none(), "length", "`around` sets the length; leave this out")?;
        require(self.stride.is_none(), "stride", "`around` places the windows; leave this out")?;
        let has_events = self.sources(graph).into_iter().any(|modality| !is_speech(modality));
        require(has_events, "around", "is for a stage that reads EEG or eye data")?;

        let message = "must be from 10ms to 1h after `from`";
        require(check_length("", self.length()).is_ok(), "around.to", message)
    }

    fn check_eeg(&self) -> Check {
        let steps = self.eeg_steps();
        for (at, step) in steps.iter().enumerate() {
            let key = format!("eeg.{at}");
            under(&key, self.on_window_clock(step).check(self.length()))?;

            let in_order = step.is_per_window() || !steps[..at].iter().any(EegStep::is_per_window);
            let message = "works on the continuous signal, so it must come before `baseline`, \
                           `reject` and `normalize: window`";
            require(in_order, key, message)?;
        }
        Ok(())
    }

    fn check_eye(&self, graph: &Graph) -> Check {
        for (at, step) in self.eye_steps().iter().enumerate() {
            under(format!("eye.{at}"), step.check())?;
        }

        let by_markers = matches!(self.align, Some(Align::Markers));
        require(self.markers.is_none() || by_markers, "markers", "is for `align: markers`")?;

        let reads = |modality, cohort| {
            self.wants(modality) && graph.sources.get(modality, cohort).is_some()
        };
        let mut cohorts = graph.sources.cohorts().into_iter();
        let two_clocks =
            cohorts.any(|cohort| reads(Modality::Eeg, cohort) && reads(Modality::Eye, cohort));
        let message = "EEG and eye tracker have a clock each; say how they relate: `markers`, \
                       `start` or `{offset: 0s}`";
        require(self.align.is_some() || !two_clocks, "align", message)
    }

    fn check_speech(&self, read: &[Modality]) -> Check {
        for (at, step) in self.audio_steps().iter().enumerate() {
            under(format!("audio.{at}"), step.check())?;
        }

        if let Some(transcribe) = &self.transcribe {
            under("transcribe", transcribe.check())?;
            let message = "needs an `audio` source, and this stage to read it";
            require(read.contains(&Modality::Audio), "transcribe", message)?;
        }
        if let Some(length) = self.audio_length {
            check_length("audio_length", length)?;
        }

        let reads_speech = read.iter().any(|&modality| is_speech(modality));
        let reads_others = read.iter().any(|&modality| !is_speech(modality));
        require(
            self.audio_offset.is_none() || (reads_speech && reads_others),
            "audio_offset",
            "is for a stage that reads speech beside EEG or eye data",
        )
    }
}

fn check_length(key: &str, length: Seconds) -> Check {
    require((0.01..=3600.0).contains(&length.0), key, "must be from 10ms to 1h")
}
