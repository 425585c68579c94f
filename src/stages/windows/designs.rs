//! Filters and resamplers, each designed once for all the recordings that need it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use super::steps::EegStep;
use crate::base::error::{Error, Result};
use crate::dsp::filter::Filter;
use crate::dsp::fir;
use crate::dsp::resample::Resampler;

/// Filters and resamplers by their steps and input rate.
#[derive(Default)]
pub struct Designs {
    filters: Cache<Filter>,
    resamplers: Cache<Resampler>,
}

/// Each design, or why the rate does not allow it.
type Cache<T> = Mutex<HashMap<String, Result<Arc<T>, String>>>;

fn cached<T>(
    cache: &Cache<T>,
    key: String,
    design: impl FnOnce() -> Result<T, String>,
) -> Result<Arc<T>> {
    let mut cache = cache.lock().unwrap_or_else(PoisonError::into_inner);
    let designed = cache.entry(key).or_insert_with(|| design().map(Arc::new));
    designed.clone().map_err(|why| Error::input("unsuitable_rate", why))
}

fn joint_filter(steps: &[EegStep], rate_hz: f64) -> Result<Filter, String> {
    let mut taps = vec![1.0];
    for step in steps {
        match step {
            EegStep::Bandpass([low_hz, high_hz]) => {
                taps = fir::cascade(&fir::bandpass(rate_hz, *low_hz, *high_hz)?, &taps);
            }
            EegStep::Notch(frequencies) => {
                let stops_hz: Vec<f64> = frequencies.iter().filter_map(|hz| hz.0).collect();
                taps = fir::cascade(&taps, &fir::notch(rate_hz, &stops_hz)?);
            }
            _ => {}
        }
    }
    Ok(Filter::new(taps))
}

impl Designs {
    /// The one filter that does what these filter steps do in turn.
    pub fn filter(&self, steps: &[EegStep], rate_hz: f64) -> Result<Arc<Filter>> {
        cached(&self.filters, format!("{steps:?} {rate_hz}"), || joint_filter(steps, rate_hz))
    }

    /// `None` if the rates are the same.
    pub fn resampler(&self, from_hz: f64, to_hz: f64) -> Result<Option<Arc<Resampler>>> {
        if from_hz == to_hz {
            return Ok(None);
        }

        let key = format!("{from_hz} {to_hz}");
        cached(&self.resamplers, key, || Resampler::new(from_hz, to_hz)).map(Some)
    }
}
