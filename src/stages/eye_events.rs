//! `kind: eye_events`: windows to one row per fixation, saccade and blink.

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
use crate::recording::{Modality, Window};
use crate::training::windows::{self, Indexer, WindowKey};

const ALGORITHM: u32 = 1;

/// Detects fixations, saccades and blinks in each window. One that crosses a window's edge is cut there.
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

pub struct Detector(Indexer);

impl Worker for Detector {
    const NAME: &str = "eye_events";
    type Brief = ();
    type Item = Span;

    fn new((): (), site: &Site) -> Result<Self> {
        Ok(Self(Indexer::new(site.store.clone())))
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(WindowKey::batch_with(&[], Vec::new(), EyeEventRow::columns(&[]))?.schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        let (mut keys, mut of, mut rows) = (Vec::new(), Vec::new(), Vec::new());
        for (window, ends) in self.0.windows(span)? {
            let Window { eye: Some(eye), .. } =
                windows::read(&self.0.store, span, &window, ends, &[Modality::Eye])?
            else {
                continue;
            };
            let (events, first) = (eye_events::EyeEvents::detect(&eye), rows.len());
            for (event, runs) in [
                ("fixation", &events.fixations),
                ("saccade", &events.saccades),
                ("blink", &events.blinks),
            ] {
                rows.extend(runs.iter().map(|run| EyeEventRow {
                    event: event.to_owned(),
                    onset_s: window.start_s + run.start as f64 / eye.rate_hz,
                    duration_s: run.len() as f64 / eye.rate_hz,
                    amplitude_deg: (event == "saccade").then(|| events.amplitude_deg(run)),
                    dispersion_deg:
                        (event == "fixation").then(|| events.dispersion_deg(run).iter().sum()),
                }));
            }
            rows[first..].sort_by(|a, b| a.onset_s.total_cmp(&b.onset_s));
            of.resize(rows.len(), keys.len() as u32);
            keys.push(WindowKey::from(&window));
        }
        emit(WindowKey::batch_with(&keys, of, EyeEventRow::columns(&rows))?)?;
        Ok(Note::default())
    }
}
