//! The settings of a `features` stage, and their check.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::settings::{Check, is_plain_name, require};
use crate::engine::stage::Graph;
use crate::features::asymmetry::Partners;
use crate::features::dwell::{Area, Areas};
use crate::features::erp::{Interval, Intervals};
use crate::features::{Bands, Family, Measures, alpha_peak, default_bands};
use crate::recording::Modality;
use crate::stages::windows::Windows;

const MIN_WINDOWS: usize = 5;
const FIT_RANGE_HZ: [f64; 2] = [2.0, 40.0];

/// Computes features of each channel, in each window or over a recording. A value that is
/// undefined, like the entropy of a flat channel, is null.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Features {
    /// A `windows` stage.
    pub input: String,
    /// The families of features.
    pub compute: Vec<Family>,
    /// Each band's name, and its range in Hz: from the first value up to, and without, the second.
    #[serde(default = "default_bands")]
    pub bands: Bands,
    /// What one row is about. Default: `window`.
    #[serde(default, skip_serializing_if = "Over::is_window")]
    pub over: Over,
    /// With `over: recording`, a row that would rest on fewer windows has no values. Default: 5.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_windows: Option<usize>,
    /// For `aperiodic` and `alpha_peak`, the frequencies that are fitted, in Hz. No filter should
    /// cut into them. Default: `[2, 40]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fit_range: Option<[f64; 2]>,
    /// For `asymmetry`, right electrodes with their left partners, as in `{E124: E24}`. Those of the
    /// 10-5 system are known.
    #[serde(default, skip_serializing_if = "Partners::is_empty")]
    pub partners: Partners,
    /// For `erp`, each component's name and its time after the event.
    #[serde(default, skip_serializing_if = "Intervals::is_empty")]
    pub intervals: Intervals,
    /// For `dwell`, each area's name and its place on the screen.
    #[serde(default, skip_serializing_if = "Areas::is_empty")]
    pub areas: Areas,
}

/// What one row of features is computed from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Over {
    /// One row per window and channel.
    #[default]
    Window,
    /// One row per recording, task, kind of event and channel, from all the windows that were kept.
    Recording,
}

impl Over {
    fn is_window(&self) -> bool {
        *self == Self::Window
    }
}

fn check_name(key: &str, name: &str, of: &str) -> Check {
    let message =
        format!("{of} name has only lower-case letters, digits and `_`, and starts with a letter");
    require(is_plain_name(name), key, message)
}

impl Features {
    /// What to compute, as far as the stage itself says.
    pub fn measures(&self) -> Measures {
        let min_windows = self.min_windows.unwrap_or(MIN_WINDOWS);
        Measures {
            families: self.compute.clone(),
            bands: self.bands.clone(),
            fit_range_hz: self.fit_range.unwrap_or(FIT_RANGE_HZ),
            partners: self.partners.clone(),
            intervals: self.intervals.clone(),
            areas: self.areas.clone(),
            min_windows: self.pools().then_some(min_windows),
            event_from_s: None,
        }
    }

    /// The names of the feature columns, the EEG's first.
    pub fn columns(&self) -> Vec<String> {
        let measures = self.measures();
        Modality::ALL.into_iter().flat_map(|modality| measures.columns(modality)).collect()
    }

    /// Whether a row is about many windows.
    pub fn pools(&self) -> bool {
        self.over == Over::Recording
    }

    pub fn has(&self, family: Family) -> bool {
        self.compute.contains(&family)
    }

    pub(super) fn check_settings(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        require(!self.compute.is_empty(), "compute", "name at least one family")?;

        let pooled = self.pools();
        for (at, &family) in self.compute.iter().enumerate() {
            let key = format!("compute.{at}");
            require(!self.compute[..at].contains(&family), &key, "is named twice")?;
            graph.require_modality(&key, &self.input, family.modality())?;

            let message = "compares windows with each other, so it needs `over: recording`";
            require(pooled || family != Family::Connectivity, &key, message)?;
            let message = "is of single windows; over a recording, compute `connectivity`";
            require(!pooled || family != Family::Correlation, &key, message)?;
        }

        if let Some(windows) = self.min_windows {
            require(pooled, "min_windows", "is for `over: recording`")?;
            // In one window alone, any two channels are locked.
            let fewest = if self.has(Family::Connectivity) { 2 } else { 1 };
            require(windows >= fewest, "min_windows", format!("must be at least {fewest}"))?;
        }

        let stray = !self.partners.is_empty() && !self.has(Family::Asymmetry);
        require(!stray, "partners", "is for `asymmetry`")?;
        for (right, left) in &self.partners {
            let message = "a right electrode cannot be a left one too";
            require(!self.partners.contains_key(left), format!("partners.{right}"), message)?;
        }

        self.check_fit_range()?;
        self.check_intervals(Windows::behind(graph, &self.input))?;
        self.check_areas(graph)?;
        self.check_bands()
    }

    fn check_fit_range(&self) -> Check {
        let Some([low_hz, high_hz]) = self.fit_range else { return Ok(()) };
        let is_used = self.compute.iter().any(|family| family.is_fitted());
        require(is_used, "fit_range", "is for `aperiodic` and `alpha_peak`")?;

        let message = "the first frequency must be above 0 and below the second, which is at most \
                       50,000";
        require(0.0 < low_hz && low_hz < high_hz && high_hz <= 5e4, "fit_range", message)?;

        let (slowest_hz, fastest_hz) = alpha_peak::RANGE_HZ.into_inner();
        let has_alpha = low_hz <= slowest_hz && fastest_hz <= high_hz;
        let message = format!("`alpha_peak` needs {slowest_hz} to {fastest_hz} Hz within it");
        require(has_alpha || !self.has(Family::AlphaPeak), "fit_range", message)
    }

    fn check_intervals(&self, windows: &Windows) -> Check {
        let Some(at) = self.compute.iter().position(|&family| family == Family::Erp) else {
            return require(self.intervals.is_empty(), "intervals", "is for `erp`");
        };

        let key = format!("compute.{at}");
        let message = format!("`erp` needs `{}` to cut its windows `around` events", self.input);
        require(windows.around.is_some(), &key, message)?;
        let message = "`erp` needs `intervals`, like `{p300: {from: 300ms, to: 500ms}}`";
        require(!self.intervals.is_empty(), &key, message)?;

        for (name, Interval { from, to, .. }) in &self.intervals {
            let key = format!("intervals.{name}");
            check_name(&key, name, "an interval's")?;
            require(from < to, &key, "`from` must be before `to`")?;

            if let Some(around) = &windows.around {
                let message =
                    format!("must lie in the windows, from {} to {}", around.from, around.to);
                require(around.from <= *from && *to <= around.to, &key, message)?;
            }
        }
        Ok(())
    }

    fn check_areas(&self, graph: &Graph) -> Check {
        let Some(at) = self.compute.iter().position(|&family| family == Family::Dwell) else {
            return require(self.areas.is_empty(), "areas", "is for `dwell`");
        };
        let message = "`dwell` needs `areas`, like `{left: {x: [0, 960], y: [0, 1080]}}`";
        require(!self.areas.is_empty(), format!("compute.{at}"), message)?;

        for (name, Area { x, y, unit }) in &self.areas {
            let key = format!("areas.{name}");
            check_name(&key, name, "an area's")?;
            require(x[0] < x[1] && y[0] < y[1], &key, "each first edge must be below the second")?;

            // Windows have gaze in degrees, and do not keep what a file said of its screen.
            let mut eyes = graph.sources.iter().filter(|(modality, _)| *modality == Modality::Eye);
            let message = "to place it, state `size_px`, `size_mm` and `distance_mm` in the `screen` \
                           of each `eye` source, or give the area in `unit: deg`";
            require(eyes.all(|(_, source)| source.screen.is_known(unit.name())), &key, message)?;
        }
        Ok(())
    }

    fn check_bands(&self) -> Check {
        require(!self.bands.is_empty(), "bands", "name at least one band")?;

        let columns = self.columns();
        if let Some(at) = (1..columns.len()).find(|&at| columns[..at].contains(&columns[at])) {
            let key = if columns[at].starts_with("dwell_") { "areas" } else { "bands" };
            return require(false, key, "these names give two columns one name");
        }

        for (name, &[low_hz, high_hz]) in &self.bands {
            let key = format!("bands.{name}");
            check_name(&key, name, "a band's")?;

            let message = "the first frequency must be 0 or more, and below the second";
            require(0.0 <= low_hz && low_hz < high_hz, &key, message)?;
        }
        Ok(())
    }
}
