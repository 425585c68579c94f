//! Running a stored network: restoring it, and reading a recording in batches that it can take.

use burn::module::Module;
use burn::tensor::Device;

use crate::base::error::{Error, Result};
use crate::lake::table::Span;
use crate::models::e2mo::architecture::Architecture;
use crate::models::e2mo::input::RATES_HZ;
use crate::nn::layers::Init;
use crate::nn::weights::Weights;
use crate::recording::{Paired, Window};
use crate::training::cap::Cap;
use crate::training::stored;
use crate::training::windows::{self, Ends, Indexer, WindowKey, WindowRow};

/// Small enough for a batch's activations to stay in the cache.
const BATCH_WINDOWS: usize = 16;

/// A stored network, for inference. Its parameters are the tensors under `prefix`.
pub fn restore<M: Module>(
    weights: &Weights,
    prefix: &str,
    device: &Device,
    make: impl FnOnce(&Architecture, &mut Init) -> M,
) -> Result<(Architecture, M)> {
    let architecture: Architecture = weights.fact("architecture")?;
    let network = stored::network(weights, prefix, device, |init| Ok(make(&architecture, init)))?;
    Ok((architecture, network))
}

/// Why a network cannot read a recording's windows, if it cannot.
pub fn why_unreadable(window: &WindowRow, architecture: &Architecture) -> Option<String> {
    for &modality in &architecture.modalities {
        let Some((_, rate_hz)) = window.layout(modality) else { continue };
        let needed = RATES_HZ[modality];
        if rate_hz != needed as f64 {
            return Some(format!(
                "E²Mo reads {} at {needed} Hz, and subject `{}` has {rate_hz} Hz; \
                 add `resample: {needed}`",
                modality.name(),
                window.subject
            ));
        }
    }

    let too_long = window.duration_s > architecture.seconds as f64;
    too_long.then(|| format!("the network reads windows of at most {}s", architecture.seconds))
}

/// Windows of one recording that have the same modalities.
#[derive(Default)]
pub struct Batch {
    pub keys: Vec<WindowKey>,
    pub windows: Vec<Window>,
}

/// The windows of one recording that have a modality of the network's. Each batch is read when it
/// is asked for.
pub fn batches<'a>(
    indexer: &'a Indexer,
    span: &'a Span,
    architecture: &'a Architecture,
) -> Result<impl Iterator<Item = Result<Batch>> + 'a> {
    let mut rows = indexer.windows(span)?;
    if let Some(why) = rows.iter().find_map(|(row, _)| why_unreadable(row, architecture)) {
        return Err(Error::input("unlike_training", why));
    }

    let present = |(row, _): &(WindowRow, Ends)| {
        Paired::from_fn(|modality| architecture.reads(modality) && row.layout(modality).is_some())
    };
    rows.retain(|row| present(row) != Paired { eeg: false, eye: false });
    rows.sort_by_key(present);
    let batches: Vec<Vec<(WindowRow, Ends)>> = rows
        .chunk_by(|a, b| present(a) == present(b))
        .flat_map(|alike| alike.chunks(BATCH_WINDOWS))
        .map(<[_]>::to_vec)
        .collect();

    Ok(batches.into_iter().map(move |rows| {
        let windows = windows::read(&indexer.store, span, &rows, &architecture.modalities)?;
        Ok(Batch { keys: rows.iter().map(|(row, _)| row.into()).collect(), windows })
    }))
}

/// The windows with only the chosen channels' EEG. An absent channel is zero.
pub fn narrowed(mut windows: Vec<Window>, chosen: Option<&Cap>) -> Vec<Window> {
    let Some(chosen) = chosen else { return windows };

    for eeg in windows.iter_mut().filter_map(|window| window.eeg.as_mut()) {
        let samples = eeg.samples();
        let mut values = Vec::with_capacity(chosen.0.len() * samples);
        for place in chosen.places(&eeg.channels) {
            match place {
                Some(place) => values.extend_from_slice(&eeg.values[place * samples..][..samples]),
                None => values.resize(values.len() + samples, 0.0),
            }
        }
        eeg.values = values;
        eeg.channels = chosen.0.clone().into();
    }
    windows
}
