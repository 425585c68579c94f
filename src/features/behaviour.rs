//! The families of the eyes or of the voice, of one window or as the mean over a pool of them.

use super::means::Means;
use super::reason::{Reason, Reasons};
use super::{Family, Measures, dwell, eye_movements, mfcc, speech, voice_quality};
use crate::recording::eye::Screen;
use crate::recording::{Modality, Signal};

pub struct Behaviour<'a> {
    measures: &'a Measures,
    screen: Screen,
    families: Vec<(Family, Means)>,
    pub windows: usize,
}

impl<'a> Behaviour<'a> {
    pub fn new(measures: &'a Measures, modality: Modality, screen: Screen) -> Self {
        let own = measures.families.iter().filter(|family| family.modality() == modality);
        let families = own.map(|&family| (family, Means::default())).collect();
        Self { measures, screen, families, windows: 0 }
    }

    /// `event_s` is the time of the window's event from its start, or else 0.
    pub fn add(&mut self, signal: &Signal, event_s: f64) {
        let Signal { values, rate_hz, .. } = signal;
        for (family, means) in &mut self.families {
            means.add(&match family {
                Family::EyeMovements => eye_movements::extract(signal),
                Family::Dwell => dwell::extract(signal, &self.measures.areas, self.screen, event_s),
                Family::Speech => speech::extract(values, *rate_hz).to_vec(),
                Family::VoiceQuality => voice_quality::extract(values, *rate_hz).to_vec(),
                Family::Mfcc => mfcc::extract(values, *rate_hz),
                _ => unreachable!("the other families are the EEG's"),
            });
        }
        self.windows += 1;
    }

    /// Appends the values, or none if the windows are too few. Returns why any are undefined.
    pub fn extract(&self, out: &mut Vec<f32>) -> Reasons {
        if self.measures.are_too_few(self.windows) {
            return Reasons::from([Reason::TooFewWindows]);
        }

        let mut reasons = Reasons::new();
        for (family, means) in &self.families {
            out.extend(means.values());
            if means.values().any(f32::is_nan) {
                reasons.insert(match family {
                    Family::Dwell if means.values().all(f32::is_nan) => Reason::NoFixation,
                    Family::Dwell => Reason::NotLookedAt,
                    Family::VoiceQuality | Family::Mfcc => Reason::NoVoice,
                    _ => Reason::Undefined,
                });
            }
        }
        reasons
    }
}
