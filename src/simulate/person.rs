//! What makes a simulated person themselves, and what their class adds.
//!
//! Every trait varies between people far more than within one, so people are easy to tell apart.
//! Depression shifts two EEG traits and two eye traits by 1 or 1.5 standard deviations between
//! people. The traits are independent, so each modality holds evidence that the other lacks.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::Cohort;
use super::eeg::ELECTRODES;
use crate::base::hash::{Random, random};

pub struct Person {
    pub id: String,
    /// Names this person's random streams.
    pub key: (u64, u32),
    pub group: &'static str,
    pub age: u32,
    pub sex: char,
    pub site: char,
    /// The cohort's effect if the person is depressed, else 0.
    pub shift: f64,
    /// When the EEG's clock reads t, the tracker's reads `offset_s + (1 + drift) t`.
    pub offset_s: f64,
    pub drift: f64,

    /// The exponent of the 1/f background.
    pub slope: f64,
    pub background_uv: f64,
    pub alpha_hz: f64,
    pub alpha_uv: f64,
    pub theta_uv: f64,
    pub beta_uv: f64,
    /// The log of frontal alpha's amplitude on the left over that on the right.
    pub asymmetry: f64,
    pub mains_uv: f64,
    pub blink_uv: f64,
    pub gains: [f64; ELECTRODES.len()],

    pub pupil_mm: f64,
    /// How far the pupil follows one standard deviation of arousal.
    pub reactivity_mm: f64,
    pub saccade_deg: f64,
    pub fixation_s: f64,
    pub blink_interval_s: f64,
}

pub fn normal(random: &mut Random) -> f64 {
    random.sample(StandardNormal)
}

/// A log-normal trait, moved by some standard deviations. `sd` is that of its logarithm.
pub fn log_normal(random: &mut Random, typical: f64, sd: f64, moved: f64) -> f64 {
    typical * (sd * (normal(random) + moved)).exp()
}

impl Person {
    pub fn draw(cohort: &Cohort, index: u32) -> Self {
        let key = (cohort.seed, index);
        let labelled = cohort.subjects - (f64::from(cohort.subjects) * cohort.unlabelled) as u32;
        let depressed = index % 2 == 1;
        let shift = if depressed { cohort.effect } else { 0.0 };
        let group = match (index < labelled, depressed) {
            (false, _) => "undiagnosed",
            (true, false) => "control",
            (true, true) => "depressed",
        };

        let confound = cohort.confound.as_deref();
        let ages = match confound {
            Some("age") if depressed => 36..65,
            Some("age") => 18..44,
            _ => 18..65,
        };
        let chance_of_site_a = match confound {
            Some("site") if depressed => 0.85,
            Some("site") => 0.15,
            _ => 0.5,
        };
        let is_at_site_a = random(&(key, "confound")).random_bool(chance_of_site_a);

        // The fields are drawn in the order in which they are written here.
        let random = &mut random(&(key, "person"));
        Self {
            id: format!("sub-{:03}", index + 1),
            key,
            group,
            site: if is_at_site_a { 'A' } else { 'B' },
            shift,

            slope: log_normal(random, 1.3, 0.12, 0.0),
            background_uv: log_normal(random, 10.0, 0.2, 0.0),
            alpha_hz: log_normal(random, 10.0, 0.08, 0.0),
            alpha_uv: log_normal(random, 14.0, 0.3, 0.0),
            theta_uv: log_normal(random, 5.0, 0.3, 1.5 * shift),
            beta_uv: log_normal(random, 3.0, 0.3, 0.0),
            asymmetry: log_normal(random, 1.0, 0.3, shift).ln(),
            mains_uv: log_normal(random, 4.0, 0.6, 0.0),
            blink_uv: log_normal(random, 110.0, 0.25, 0.0),
            gains: std::array::from_fn(|_| log_normal(random, 1.0, 0.1, 0.0)),

            pupil_mm: log_normal(random, 3.6, 0.14, 0.0),
            reactivity_mm: log_normal(random, 0.22, 0.25, -shift),
            saccade_deg: log_normal(random, 6.0, 0.2, -1.5 * shift),
            fixation_s: log_normal(random, 0.38, 0.18, 0.0),
            blink_interval_s: log_normal(random, 3.5, 0.3, 0.0),

            age: random.random_range(ages),
            sex: if random.random() { 'F' } else { 'M' },
            // Both are drawn even when they are given, so that giving one leaves the other alone.
            offset_s: cohort.offset_ms.unwrap_or(f64::from(random.random_range(200..2000))) / 1e3,
            drift: cohort.drift_ppm.unwrap_or(f64::from(random.random_range(-100..=100))) / 1e6,
        }
    }
}
