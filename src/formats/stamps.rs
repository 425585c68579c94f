//! What time stamps say about an even sampling clock.
//!
//! A computer stamps a sample when it arrives, which may be late or in a packet with others. So a
//! long step is a pause only if the stamps after it stay behind. Stamps may be in any unit.

use crate::dsp::stats::{median, quantile};

/// The stamps of a second, in each unit that they may have.
pub const PER_SECOND: [f64; 4] = [1.0, 1e3, 1e6, 1e9];

/// Longer runs between gaps are trials, and no packets.
const MAX_PACKET_ROWS: f64 = 128.0;
/// How far stamps are followed to see whether they catch up.
const MAX_LATE_ROWS: usize = 4096;

/// How far a step from sample to sample is from that of a rate, in the unit that fits best. It is
/// the size of the logarithm of their ratio.
pub fn misfit(step: f64, rate_hz: f64) -> f64 {
    let misfits = PER_SECOND.map(|per_second| (step * rate_hz / per_second).ln().abs());
    misfits.into_iter().fold(f64::INFINITY, f64::min)
}

fn steps(stamps: &[f64]) -> impl Iterator<Item = f64> + Clone {
    stamps.array_windows().map(|[before, after]| after - before)
}

/// The mean of the steps from zero to `limit`.
fn mean_step(stamps: &[f64], limit: f64) -> f64 {
    let usual = steps(stamps).filter(|step| (0.0..=limit).contains(step));
    usual.clone().sum::<f64>() / usual.count() as f64
}

/// If samples come in packets, the longest step from one packet to the next. Steps over `limit` are
/// then many and alike, and take most of the time, or the time that the known rate calls for.
fn packet_limit(stamps: &[f64], limit: f64, rate_hz: Option<f64>) -> Option<f64> {
    let gaps: Vec<f64> = steps(stamps).filter(|&step| step > limit).collect();
    if gaps.len() < 8 || stamps.len() as f64 > MAX_PACKET_ROWS * (gaps.len() + 1) as f64 {
        return None;
    }

    let [short, usual, long] = [0.25, 0.5, 0.75].map(|share| quantile(gaps.clone(), share));
    let within = mean_step(stamps, limit);
    let overall = mean_step(stamps, 4.0 * usual);
    let fits = match rate_hz {
        Some(rate_hz) => misfit(overall, rate_hz) < misfit(within, rate_hz),
        None => overall > 2.0 * within && long < 2.0 * short,
    };
    fits.then_some(4.0 * usual)
}

/// Whether the stamps from `row` on keep over half of the jump that they make there. Those before
/// `first` are not looked at.
fn stays_shifted(stamps: &[f64], first: usize, row: usize, step: f64) -> bool {
    let jump = (stamps[row] - stamps[row - 1] - step).abs();
    let reach = (4.0 * jump / step + 8.0).min(MAX_LATE_ROWS as f64) as usize;
    let lateness = |at: usize| stamps[at] - stamps[row] - (at as f64 - row as f64) * step;

    let before = median((row.saturating_sub(reach).max(first)..row).map(lateness));
    let after = median((row..stamps.len().min(row + reach)).map(lateness));
    (after - before).abs() > jump / 2.0
}

/// Of the stamps over their rows, by least squares. Each run of rows has its own offset.
fn slope(stamps: &[f64], runs: &[Vec<usize>]) -> f64 {
    let mut products = 0.0;
    let mut squares = 0.0;
    for rows in runs {
        let middle = rows.iter().sum::<usize>() as f64 / rows.len() as f64;
        for &row in rows {
            products += (row as f64 - middle) * (stamps[row] - stamps[rows[0]]);
            squares += (row as f64 - middle).powi(2);
        }
    }
    products / squares
}

/// The clock behind some stamps.
pub struct Clock {
    /// From sample to sample, in the stamps' unit.
    pub step: f64,
    /// How many steps that was measured over.
    pub steps: usize,
    /// The rows that follow a pause, or a return to an earlier time.
    pub pauses: Vec<usize>,
    pub in_packets: bool,
    /// How often stamps that are otherwise exact leave out too few samples for a pause.
    pub skips: usize,
}

impl Clock {
    /// `None` if the stamps never advance. One that is missing is NaN.
    pub fn measure(stamps: &[f64], rate_hz: Option<f64>) -> Option<Self> {
        let usual = median(steps(stamps).filter(|&step| step > 0.0));
        if usual.is_nan() {
            return None;
        }

        let packet_limit = packet_limit(stamps, 4.0 * usual, rate_hz);
        let limit = packet_limit.unwrap_or(4.0 * usual);
        let [shortest, most, longest] = [0.05, 0.6, 0.9].map(|at| quantile(steps(stamps), at));
        let in_packets = packet_limit.is_some() || most == 0.0;
        let is_exact = shortest > 0.7 * usual && longest < 1.3 * usual && !in_packets;

        // The short steps with which late stamps catch up pull the mean down, and not the median.
        let rough_step = if in_packets {
            mean_step(stamps, limit)
        } else {
            let over_eight = median(stamps.windows(9).map(|own| (own[8] - own[0]) / 8.0));
            let mean = mean_step(stamps, limit);
            if (mean..2.0 * mean).contains(&over_eight) { over_eight } else { mean }
        };

        let mut clock = Self { step: 0.0, steps: 0, pauses: Vec::new(), in_packets, skips: 0 };
        let mut total = 0.0;
        let mut is_uneven = in_packets;
        for (row, step) in (1..).zip(steps(stamps)).filter(|(_, step)| !step.is_nan()) {
            let first = clock.pauses.last().copied().unwrap_or(0);
            if !(0.0..=limit).contains(&step) {
                // Jitter alone turns the order of neighbours around.
                if step.abs() > limit && stays_shifted(stamps, first, row, rough_step) {
                    clock.pauses.push(row);
                    continue;
                }
                is_uneven = true;
            } else if is_exact && step > 1.6 * usual {
                clock.skips += usize::from(stays_shifted(stamps, first, row, rough_step));
            }
            total += step;
            clock.steps += 1;
        }

        clock.step = if is_uneven { clock.fitted_step(stamps) } else { total / clock.steps as f64 };
        (clock.step > 0.0 && clock.step.is_finite()).then_some(clock)
    }

    /// The rows between pauses.
    fn runs(&self, rows: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
        let starts = [0].into_iter().chain(self.pauses.iter().copied());
        let ends = self.pauses.iter().copied().chain([rows]);
        starts.zip(ends).map(|(start, end)| start..end)
    }

    /// The slope that all runs share, fitted to all stamps and then again without the late ones.
    fn fitted_step(&self, stamps: &[f64]) -> f64 {
        let stamped = |run: std::ops::Range<usize>| run.filter(|&row| !stamps[row].is_nan());
        let mut runs: Vec<Vec<usize>> =
            self.runs(stamps.len()).map(|run| stamped(run).collect()).collect();
        let rough = slope(stamps, &runs);

        for rows in &mut runs {
            let Some(&first) = rows.first() else { continue };
            let lateness = |row: usize| stamps[row] - stamps[first] - (row - first) as f64 * rough;
            let limit = median(rows.iter().map(|&row| lateness(row))) + rough;
            rows.retain(|&row| lateness(row) <= limit);
        }
        slope(stamps, &runs)
    }

    /// Spaces the stamps of each run evenly from its first.
    pub fn even_out(&self, stamps: &mut [f64]) {
        for run in self.runs(stamps.len()) {
            let first = stamps[run.start];
            for (at, stamp) in stamps[run].iter_mut().enumerate() {
                *stamp = first + at as f64 * self.step;
            }
        }
    }
}

/// Gives sorted stamps that fall behind, and catch up again, the times that they should have had.
/// A gap that lost samples leave stays.
pub fn catch_up(stamps: &mut [f64], step: f64) {
    for row in 1..stamps.len() {
        let last = stamps[row - 1];
        let gap = (stamps[row] - last) / step;
        if gap.is_nan() || gap < 2.5 {
            continue;
        }

        let due = |at: usize| last + (at + 1 - row) as f64 * step;
        let reach = (4.0 * gap).min(MAX_LATE_ROWS as f64) as usize;
        let mut later = row..stamps.len().min(row + reach);
        if let Some(punctual) = later.find(|&at| stamps[at] < due(at) + step / 2.0) {
            let spacing = (stamps[punctual] - last) / (punctual + 1 - row) as f64;
            for (at, stamp) in (1..).zip(&mut stamps[row..punctual]) {
                *stamp = last + f64::from(at) * spacing;
            }
        }
    }
}
