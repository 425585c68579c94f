//! `kind: features`: windows to one row of features per window and channel.
//!
//! Each EEG channel has a row, and the eye data and the sound have one each. All rows share the
//! columns, which are null where they are another modality's.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float32Array, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::Result;
use crate::base::settings::{Check, is_plain_name, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::tables::Site;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::features::{Bands, Extractor, Family, coupling, default_bands, eye_movements, speech};
use crate::lake::rows::{Cell, Names};
use crate::lake::signals;
use crate::lake::table::Span;
use crate::recording::{Modality, Signal};
use crate::training::windows::{self, AUDIO_CHANNEL, Ends, Indexer, WindowKey, WindowRow};

const ALGORITHM: u32 = 1;
const BATCH_WINDOWS: usize = 512;
/// Correlations grow with the square of the channels, so their batches have fewer windows.
const CORRELATED_BATCH_WINDOWS: usize = BATCH_WINDOWS / 16;
/// The `channel` of the row that holds a window's eye features.
pub const EYE_CHANNEL: &str = "eye";
/// The columns of a channel's correlations, and of the channels that they are with.
pub const PEARSON: &str = "pearson";
pub const PEARSON_CHANNELS: &str = "pearson_channels";

/// Computes features of each window and channel. A value that is undefined, like the entropy of a
/// flat channel, is null.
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
}

impl Features {
    /// The names of the feature columns, the EEG's first.
    pub fn columns(&self) -> Vec<String> {
        Modality::ALL.into_iter().flat_map(|modality| self.columns_of(modality)).collect()
    }

    fn columns_of(&self, modality: Modality) -> Vec<String> {
        self.compute
            .iter()
            .filter(|family| family.modality() == modality)
            .flat_map(|family| family.columns(&self.bands))
            .collect()
    }

    fn correlates(&self) -> bool {
        self.compute.contains(&Family::Correlation)
    }

    fn check_bands(&self) -> Check {
        require(!self.bands.is_empty(), "bands", "name at least one band")?;

        let columns = self.columns();
        let repeated = (1..columns.len()).any(|at| columns[..at].contains(&columns[at]));
        require(!repeated, "bands", "these names give two columns one name")?;

        for (name, &[low_hz, high_hz]) in &self.bands {
            let key = format!("bands.{name}");
            let message = "a band's name has only lower-case letters, digits and `_`, and starts \
                           with a letter";
            require(is_plain_name(name), &key, message)?;

            let message = "the first frequency must be 0 or more, and below the second";
            require(0.0 <= low_hz && low_hz < high_hz, &key, message)?;
        }
        Ok(())
    }
}

impl Kind for Features {
    fn register(registry: &mut Registry) {
        registry.worker::<Measurer>();
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        require(!self.compute.is_empty(), "compute", "name at least one family")?;

        for (at, family) in self.compute.iter().enumerate() {
            let key = format!("compute.{at}");
            require(!self.compute[..at].contains(family), &key, "is named twice")?;
            graph.require_modality(&key, &self.input, family.modality())?;
        }
        self.check_bands()
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let settings = SettingsHash::new(ALGORITHM, &(&self.compute, &self.bands));
        Ok(vec![context.follow(name, &settings, &self.input)])
    }

    fn run(&self, _: &str, context: &Context, targets: &[Target]) -> Result<()> {
        work::run_on::<Measurer>(context.tables, &targets[0], self.clone(), &self.input)
    }

    fn size(&self, context: &Context) -> String {
        let rows = context.estimate(&self.input).channels;
        let bytes = size_of::<f32>() * rows * self.columns().len();
        format!("{rows} rows, {}", indicatif::DecimalBytes(bytes as u64))
    }
}

/// The rows of some windows of one recording, while they are gathered.
struct Rows<'a> {
    settings: &'a Features,
    /// The feature columns: the EEG's, the eyes', and the sound's.
    names: Vec<String>,
    eeg_columns: usize,
    /// Made for the first window of EEG. The others of the recording have its rate and length.
    extractor: Option<Extractor>,
    keys: Vec<WindowKey>,
    /// For each row, its position in `keys`.
    window_of: Vec<u32>,
    channels: Vec<&'a str>,
    /// Row by row, with NaN in the columns of other modalities.
    values: Vec<f32>,
    /// The rows' correlations end to end, and for each row the channels that they are with.
    correlations: Vec<f32>,
    partners: Vec<Option<&'a Names>>,
}

impl<'a> Rows<'a> {
    fn new(settings: &'a Features) -> Self {
        Self {
            settings,
            names: settings.columns(),
            eeg_columns: settings.columns_of(Modality::Eeg).len(),
            extractor: None,
            keys: Vec::new(),
            window_of: Vec::new(),
            channels: Vec::new(),
            values: Vec::new(),
            correlations: Vec::new(),
            partners: Vec::new(),
        }
    }

    fn add_eeg(&mut self, eeg: &Signal, channels: &'a Names) {
        let Features { compute, bands, .. } = self.settings;
        for (samples, channel) in eeg.rows().zip(channels.iter()) {
            let extractor = self
                .extractor
                .get_or_insert_with(|| Extractor::new(compute, bands, eeg.rate_hz, eeg.samples()));
            extractor.extract(samples, &mut self.values);
            self.end_row(channel);
        }

        if self.settings.correlates() {
            self.correlations.extend(coupling::correlations(eeg));
            self.partners.resize(self.channels.len(), Some(channels));
        }
    }

    fn add_eye(&mut self, eye: &Signal) {
        self.skip_columns(self.eeg_columns);
        self.values.extend(eye_movements::extract(eye));
        self.end_row(EYE_CHANNEL);
    }

    fn add_sound(&mut self, sound: &Signal) {
        self.skip_columns(self.names.len() - speech::NAMES.len());
        self.values.extend(speech::extract(&sound.values, sound.rate_hz));
        self.end_row(AUDIO_CHANNEL);
    }

    fn skip_columns(&mut self, count: usize) {
        self.values.resize(self.values.len() + count, f32::NAN);
    }

    fn end_row(&mut self, channel: &'a str) {
        self.channels.push(channel);
        self.values.resize(self.channels.len() * self.names.len(), f32::NAN);
    }

    /// Gives the rows since the last window to this one.
    fn end_window(&mut self, window: &WindowRow) {
        self.window_of.resize(self.channels.len(), self.keys.len() as u32);
        self.partners.resize(self.channels.len(), None);
        self.keys.push(window.into());
    }

    fn into_batch(self) -> Result<RecordBatch> {
        let channels: ArrayRef = Arc::new(StringArray::from(self.channels));
        let mut columns = vec![("channel".to_owned(), channels)];

        for (at, name) in self.names.iter().enumerate() {
            let values = self.values.iter().skip(at).step_by(self.names.len());
            let cells: Float32Array =
                values.map(|&value| value.is_finite().then_some(value)).collect();
            columns.push((name.clone(), Arc::new(cells)));
        }

        if self.settings.correlates() {
            let lengths: Vec<usize> =
                self.partners.iter().map(|names| names.map_or(0, |names| names.len())).collect();
            columns.push((PEARSON.to_owned(), signals::column(self.correlations, &lengths)));
            columns.push((PEARSON_CHANNELS.to_owned(), Names::array(self.partners.into_iter())));
        }
        WindowKey::batch_with(&self.keys, self.window_of, columns)
    }
}

struct Measurer {
    settings: Features,
    indexer: Indexer,
}

impl Measurer {
    /// The rows of some windows of one recording.
    fn measure(&self, span: &Span, windows: &[(WindowRow, Ends)]) -> Result<RecordBatch> {
        let mut rows = Rows::new(&self.settings);
        for (window, ends) in windows {
            let read = |modality: Modality| {
                if !self.settings.compute.iter().any(|family| family.modality() == modality) {
                    return Ok(None);
                }
                windows::read_one(&self.indexer.store, span, window, *ends, modality)
            };

            if let Some((eeg, channels)) = read(Modality::Eeg)?.zip(window.eeg_channels.as_ref()) {
                rows.add_eeg(&eeg, channels);
            }
            if let Some(eye) = read(Modality::Eye)? {
                rows.add_eye(&eye);
            }
            if let Some(sound) = read(Modality::Audio)? {
                rows.add_sound(&sound);
            }
            rows.end_window(window);
        }
        rows.into_batch()
    }
}

impl Worker for Measurer {
    const NAME: &str = "features";
    type Brief = Features;
    type Item = Span;

    fn new(settings: Features, site: &Site) -> Result<Self> {
        Ok(Self { settings, indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(Rows::new(&self.settings).into_batch()?.schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        let together =
            if self.settings.correlates() { CORRELATED_BATCH_WINDOWS } else { BATCH_WINDOWS };
        for windows in self.indexer.windows(span)?.chunks(together) {
            emit(self.measure(span, windows)?)?;
        }
        Ok(Note::default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, assert_within, reference};

    fn extract(families: &[Family], rate_hz: f64, samples: &[f32]) -> Vec<f32> {
        let mut extractor = Extractor::new(families, &default_bands(), rate_hz, samples.len());
        let mut values = Vec::new();
        extractor.extract(samples, &mut values);
        values
    }

    #[test]
    fn features_agree_with_scipy() {
        let expected = reference("signals");
        let families = [
            Family::BandPower,
            Family::RelativePower,
            Family::DifferentialEntropy,
            Family::Hjorth,
            Family::SpectralEntropy,
        ];
        for (name, rate_hz, samples) in [
            ("features_4s", 256.0, 1024),
            ("features_odd", 127.5, 700),
            ("features_1s", 256.0, 256),
        ] {
            let values = extract(&families, rate_hz, &expected.floats("input")[..samples]);
            assert_eq!(values.len(), 19);

            let ratios: Vec<f32> = values
                .iter()
                .zip(expected.floats(name))
                .map(|(ours, theirs)| ours / theirs)
                .collect();
            assert_within(&ratios, &[1.0; 19], 1e-4);
        }
    }

    #[test]
    fn couplings_agree_with_scikit_learn_and_numpy() {
        let expected = reference("signals");
        let input = expected.floats("input");

        let values = extract(&[Family::MutualInformation], 256.0, &input[..1024]);
        assert_close(&values, &expected.floats("mutual_information"), 1e-3);

        let found = coupling::correlations(&Signal {
            channels: ["a", "b", "flat"].map(String::from).into(),
            rate_hz: 256.0,
            values: [&input[..2048], &[7.0; 1024]].concat(),
        });
        let r = expected.floats("pearson")[0];
        assert_close(&found, &[1.0, r, 0.0, r, 1.0, 0.0, 0.0, 0.0, 0.0], 1e-5);
    }

    #[test]
    fn a_flat_channel_has_no_power_and_no_entropy() {
        let families = [Family::BandPower, Family::DifferentialEntropy];
        let values = extract(&families, 200.0, &[123.456; 800]);

        let (power, entropy) = values.split_at(5);
        assert_eq!(power, [0.0; 5]);
        assert_eq!(entropy.iter().map(|value| value.is_finite()).collect::<Vec<_>>(), [false; 5]);
    }
}
