//! `kind: features`: windows to one row of features per window and channel.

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
use crate::recording::{Modality, Window};
use crate::training::windows::{self, AUDIO_CHANNEL, Ends, Indexer, WindowKey, WindowRow};

const ALGORITHM: u32 = 1;
const BATCH_WINDOWS: usize = 512;
/// The `channel` of the row that holds a window's eye features.
pub const EYE_CHANNEL: &str = "eye";
pub const PEARSON: &str = "pearson";
pub const PEARSON_CHANNELS: &str = "pearson_channels";

/// Computes features of each window and channel. A value that is undefined, like the entropy of a flat channel, is null.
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
            require(
                !self.compute[..at].contains(family),
                format!("compute.{at}"),
                "is named twice",
            )?;
            graph.require_modality(&format!("compute.{at}"), &self.input, family.modality())?;
        }
        require(!self.bands.is_empty(), "bands", "name at least one band")?;
        let columns = self.columns();
        require(
            (1..columns.len()).all(|at| !columns[..at].contains(&columns[at])),
            "bands",
            "these names give two columns one name",
        )?;
        self.bands.iter().try_for_each(|(name, [low, high])| {
            require(
                is_plain_name(name),
                format!("bands.{name}"),
                "a band's name has only lower-case letters, digits and `_`, and starts with a letter",
            )?;
            require(
                0.0 <= *low && low < high,
                format!("bands.{name}"),
                "the first frequency must be 0 or more, and below the second",
            )
        })
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        Ok(vec![context.follow(
            name,
            &SettingsHash::new(ALGORITHM, &(&self.compute, &self.bands)),
            &self.input,
        )])
    }

    fn run(&self, _: &str, context: &Context, targets: &[Target]) -> Result<()> {
        work::run_on::<Measurer>(context.tables, &targets[0], self.clone(), &self.input)
    }

    fn size(&self, context: &Context) -> String {
        let rows = context.estimate(&self.input).channels;
        format!(
            "{rows} rows, {}",
            indicatif::DecimalBytes((4 * rows * self.columns().len()) as u64)
        )
    }
}

pub struct Measurer {
    settings: Features,
    indexer: Indexer,
}

impl Measurer {
    /// The rows of some windows of one recording.
    fn measure(&self, file: Option<&Span>, windows: &[(WindowRow, Ends)]) -> Result<RecordBatch> {
        let Features { compute, bands, .. } = &self.settings;
        let (names, eeg_width) =
            (self.settings.columns(), self.settings.columns_of(Modality::Eeg).len());
        let modalities: Vec<Modality> = compute.iter().map(|family| family.modality()).collect();
        let (mut values, mut of, mut channels, mut extractor) =
            (Vec::new(), Vec::new(), Vec::new(), None);
        let (correlate, mut correlations, mut partners) =
            (compute.contains(&Family::Correlation), Vec::new(), Vec::new());
        for (index, ((row, ends), file)) in (0..).zip(windows.iter().zip(file.into_iter().cycle()))
        {
            let Window { eeg, eye } =
                windows::read(&self.indexer.store, file, row, *ends, &modalities)?;
            for (eeg, names_of_row) in eeg.iter().zip(&row.eeg_channels) {
                let extractor = extractor.get_or_insert_with(|| {
                    Extractor::new(compute, bands, eeg.rate_hz, eeg.samples())
                });
                for (samples, channel) in eeg.rows().zip(names_of_row.iter()) {
                    extractor.extract(samples, &mut values);
                    channels.push(channel.as_str());
                    values.resize(channels.len() * names.len(), f32::NAN);
                }
                if correlate {
                    correlations.extend(coupling::correlations(eeg));
                    partners.resize(channels.len(), Some(names_of_row));
                }
            }
            if let Some(eye) = eye {
                values.resize(values.len() + eeg_width, f32::NAN);
                values.extend(eye_movements::extract(&eye));
                channels.push(EYE_CHANNEL);
                values.resize(channels.len() * names.len(), f32::NAN);
            }
            let heard = compute
                .contains(&Family::Speech)
                .then(|| windows::read_one(&self.indexer.store, file, row, *ends, Modality::Audio));
            if let Some(sound) = heard.transpose()?.flatten() {
                values.resize(values.len() + names.len() - speech::NAMES.len(), f32::NAN);
                values.extend(speech::extract(&sound.values, sound.rate_hz));
                channels.push(AUDIO_CHANNEL);
            }
            of.resize(channels.len(), index);
            partners.resize(channels.len(), None);
        }
        let mut columns =
            vec![("channel".to_owned(), Arc::new(StringArray::from(channels)) as ArrayRef)];
        for (at, name) in names.iter().enumerate() {
            let cells = values
                .iter()
                .skip(at)
                .step_by(names.len())
                .map(|&value| value.is_finite().then_some(value));
            columns.push((name.clone(), Arc::new(cells.collect::<Float32Array>())));
        }
        if correlate {
            let lengths: Vec<usize> =
                partners.iter().map(|names| names.map_or(0, |names| names.len())).collect();
            columns.push((PEARSON.to_owned(), signals::column(correlations, &lengths)));
            columns.push((PEARSON_CHANNELS.to_owned(), Names::array(partners.into_iter())));
        }
        WindowKey::batch_with(
            &windows.iter().map(|(row, _)| row.into()).collect::<Vec<_>>(),
            of,
            columns,
        )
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
        Ok(self.measure(None, &[])?.schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        let together = if self.settings.compute.contains(&Family::Correlation) {
            BATCH_WINDOWS / 16
        } else {
            BATCH_WINDOWS
        };
        self.indexer
            .windows(span)?
            .chunks(together)
            .try_for_each(|windows| emit(self.measure(Some(span), windows)?))?;
        Ok(Note::default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};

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
            let mut values = Vec::new();
            Extractor::new(&families, &default_bands(), rate_hz, samples)
                .extract(&expected.floats("input")[..samples], &mut values);
            assert_eq!(values.len(), 19);
            for (at, (value, expected)) in values.iter().zip(expected.floats(name)).enumerate() {
                assert!(
                    (value / expected - 1.0).abs() < 1e-4,
                    "{name}[{at}] is {value}, not {expected}"
                );
            }
        }
    }

    #[test]
    fn couplings_agree_with_scikit_learn_and_numpy() {
        let (expected, mut values) = (reference("signals"), Vec::new());
        let input = expected.floats("input");
        Extractor::new(&[Family::MutualInformation], &default_bands(), 256.0, 1024)
            .extract(&input[..1024], &mut values);
        assert_close(&values, &expected.floats("mutual_information"), 1e-3);
        let values = [&input[..2048], &[7.0; 1024]].concat();
        let found = coupling::correlations(&crate::recording::Signal {
            channels: ["a", "b", "flat"].map(String::from).into(),
            rate_hz: 256.0,
            values,
        });
        let r = expected.floats("pearson")[0];
        assert_close(&found, &[1.0, r, 0.0, r, 1.0, 0.0, 0.0, 0.0, 0.0], 1e-5);
    }

    #[test]
    fn a_flat_channel_has_no_power_and_no_entropy() {
        let mut values = Vec::new();
        Extractor::new(
            &[Family::BandPower, Family::DifferentialEntropy],
            &default_bands(),
            200.0,
            800,
        )
        .extract(&[123.456; 800], &mut values);
        assert!(values[..5] == [0.0; 5] && !values[5..].iter().any(|value| value.is_finite()));
    }
}
