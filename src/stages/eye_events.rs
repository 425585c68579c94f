//! `kind: eye_events`: windows to one row per fixation, saccade and blink.
//!
//! A window's rows are in the order of their onsets. A window without eye data has none.

use std::ops::Range;

use arrow::datatypes::SchemaRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::Result;
use crate::base::settings::Check;
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::tables::Site;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::features::eye_events;
use crate::lake::rows::{Row, row};
use crate::lake::table::Span;
use crate::recording::{Modality, Signal};
use crate::training::windows::{self, Indexer, WindowKey};

const ALGORITHM: u32 = 1;

/// Detects fixations, saccades and blinks in each window. One that crosses a window's edge is cut
/// there.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EyeEvents {
    /// A `windows` stage with eye data.
    pub input: String,
}

row! {
    /// An `eye_events` stage: one row per event, after the columns that name its window.
    pub struct EyeEventRow {
        /// `fixation`, `saccade` or `blink`.
        event: String,
        /// On the same clock as `start_s`.
        onset_s: f64,
        /// The event's length.
        duration_s: f64,
        /// Of a saccade.
        amplitude_deg: Option<f32>,
        /// Of a fixation: its extent in x plus that in y.
        dispersion_deg: Option<f32>,
    }
}

impl Kind for EyeEvents {
    fn register(registry: &mut Registry) {
        registry.worker::<Detector>();
        registry.table::<EyeEventRow>("eye_events");
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        graph.require_modality("input", &self.input, Modality::Eye)
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        Ok(vec![context.follow(name, &SettingsHash::new(ALGORITHM, &"eye_events"), &self.input)])
    }

    fn run(&self, _: &str, context: &Context, targets: &[Target]) -> Result<()> {
        work::run_on::<Detector>(context.tables, &targets[0], (), &self.input)
    }

    fn size(&self, context: &Context) -> String {
        format!("the events of {} windows", context.estimate(&self.input).windows)
    }
}

/// The events of a window that begins at `start_s`, by onset.
fn detect(eye: &Signal, start_s: f64) -> Vec<EyeEventRow> {
    let events = eye_events::EyeEvents::detect(eye);
    let row = |event: &str, samples: &Range<usize>| EyeEventRow {
        event: event.to_owned(),
        onset_s: start_s + samples.start as f64 / eye.rate_hz,
        duration_s: samples.len() as f64 / eye.rate_hz,
        amplitude_deg: None,
        dispersion_deg: None,
    };

    let mut rows = Vec::new();
    for samples in &events.fixations {
        let dispersion_deg = Some(events.dispersion_deg(samples).iter().sum());
        rows.push(EyeEventRow { dispersion_deg, ..row("fixation", samples) });
    }
    for samples in &events.saccades {
        let amplitude_deg = Some(events.amplitude_deg(samples));
        rows.push(EyeEventRow { amplitude_deg, ..row("saccade", samples) });
    }
    for samples in &events.blinks {
        rows.push(row("blink", samples));
    }

    rows.sort_by(|a, b| a.onset_s.total_cmp(&b.onset_s));
    rows
}

struct Detector {
    indexer: Indexer,
}

impl Worker for Detector {
    const NAME: &str = "eye_events";
    type Brief = ();
    type Item = Span;

    fn new((): (), site: &Site) -> Result<Self> {
        Ok(Self { indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(WindowKey::batch_with(&[], Vec::new(), EyeEventRow::columns(&[]))?.schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        let mut keys = Vec::new();
        let mut window_of = Vec::new();
        let mut rows = Vec::new();
        for (window, ends) in self.indexer.windows(span)? {
            let eye = windows::read_one(&self.indexer.store, span, &window, ends, Modality::Eye)?;
            let Some(eye) = eye else { continue };

            rows.extend(detect(&eye, window.start_s));
            window_of.resize(rows.len(), keys.len() as u32);
            keys.push(WindowKey::from(&window));
        }

        emit(WindowKey::batch_with(&keys, window_of, EyeEventRow::columns(&rows))?)?;
        Ok(Note::default())
    }
}
