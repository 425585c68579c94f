//! Checks of what a reader has taken for granted against what the recording holds.

use std::collections::HashSet;

use super::signals::is_numbered;
use crate::base::error::Result;
use crate::recording::{BLOCK_SAMPLES, Finding, Recording, Severity, electrodes};

/// Padding is at least this long and this many samples.
const PADDING_S: f64 = 0.05;
const PADDING_SAMPLES: usize = 10;
/// More padding than the longest usual record does not only fill one up.
const RECORD_S: f64 = 30.0;

/// Warns of events that can hardly be this recording's: most of them outside it, or any by an hour.
pub fn report_stray_events(recording: &mut Recording) {
    let Some(last) = recording.segments.last().filter(|_| !recording.channels.is_empty()) else {
        return;
    };
    let end_s = last.start_s + last.duration_s;

    let distances_s = recording.events.iter().map(|event| {
        let before_s = -(event.onset_s + event.duration_s);
        before_s.max(event.onset_s - end_s)
    });
    let outside_s: Vec<f64> = distances_s.filter(|&distance_s| distance_s > 1.0).collect();
    let farthest_s = outside_s.iter().copied().fold(0.0, f64::max);

    if 2 * outside_s.len() > recording.events.len() || farthest_s > 3600.0 {
        let message = format!(
            "{} of its {} events lie outside it, by up to {farthest_s:.0} s; \
             check their dates, and the unit of their times",
            outside_s.len(),
            recording.events.len()
        );
        recording.findings.push(Finding::warning("stray_events", message));
    }
}

/// Warns of names that may mislead: those of no electrode among those of electrodes, and those of
/// BioSemi's bundles, some of which look like 10-20 sites.
pub fn report_odd_names(recording: &mut Recording) {
    let eeg = recording.channels.iter().filter(|channel| channel.primary);
    let names: Vec<&str> = eeg.map(|channel| channel.name.as_str()).collect();

    if ["A3", "B3", "C3"].iter().all(|name| names.contains(name)) {
        let message = "its electrodes are numbered in bundles, so its `C3` is not the 10-20 site \
                       of that name; the source's `rename` gives them their sites";
        recording.findings.push(Finding::warning("numbered_electrodes", message));
        return;
    }

    let (sites, mut others): (Vec<&str>, Vec<&str>) =
        names.iter().partition(|name| electrodes::names_a_site(name));
    let numbered = others.iter().filter(|name| is_numbered(name)).count();
    others.retain(|name| !["EEG", "VERTEX"].iter().any(|own| name.to_uppercase().starts_with(own)));

    // A net keeps its numbers where it has no site's name.
    let is_net = numbered >= 8 || sites.len() < 2 && numbered >= 4;
    if is_net {
        others.retain(|name| !is_numbered(name));
    }

    // Beside `Fz`, `Fz_filtered` is something worked out from it.
    let plain: HashSet<&str> = sites.iter().copied().collect();
    others.extend(sites.iter().filter(|name| {
        name.split_once(['_', ' ', '.']).is_some_and(|(site, rest)| {
            plain.contains(site) && !rest.starts_with('#') && !electrodes::names_a_site(rest)
        })
    }));

    if (sites.len() >= 2 || is_net) && !others.is_empty() {
        let message = format!(
            "these channels are taken for EEG, though they are named like no electrode: {}; \
             `pick` leaves out those that are none",
            others.join(", ")
        );
        recording.findings.push(Finding::warning("unknown_channel", message));
    }
}

/// Whether values rise all along as a clock does, or if they `may_start_over` by one as a counter
/// does.
fn is_counting(values: &[f32], may_start_over: bool) -> bool {
    let steps = || values.array_windows().map(|[before, after]| after - before);
    let share = |count: usize| count as f64 / values.len() as f64;

    // In 32 bits, a late clock stands still for many samples.
    let is_clock = steps().all(|step| step >= 0.0)
        && (share(steps().filter(|&step| step > 0.0).count()) > 0.4 || values[0] > 1e8);
    is_clock || may_start_over && share(steps().filter(|&step| step == 1.0).count()) > 0.9
}

/// Takes a channel that holds times or sample numbers for no EEG. It is for tables and arrays,
/// whose columns may have no names that tell.
pub fn leave_out_counters(recording: &mut Recording) -> Result<()> {
    let eeg: Vec<usize> =
        (0..recording.channels.len()).filter(|&at| recording.channels[at].primary).collect();
    let length = recording.segments[0].samples(recording.channels[0].rate_hz).min(4096);
    if eeg.len() < 2 || length < 50 {
        return Ok(());
    }

    let signals = recording.samples.read(0, &eeg, 0..length)?;
    if signals.iter().all(|values| is_counting(values, true)) {
        return Ok(());
    }

    for (&at, values) in eeg.iter().zip(&signals) {
        let channel = &mut recording.channels[at];
        let is_outermost = at == eeg[0] || at == eeg[eeg.len() - 1];
        if is_counting(values, is_outermost) && !electrodes::names_a_site(&channel.name) {
            channel.primary = false;
            let message =
                format!("`{}` counts up like a clock, and is not taken for EEG", channel.name);
            recording.findings.push(Finding::warning("left_out", message));
        }
    }
    Ok(())
}

/// Notes where the EEG ends in constant samples on all channels, as it does when a writer fills up
/// the last record of an EDF file, or a script gives all its arrays one length.
pub fn find_padding(recording: &mut Recording) -> Result<()> {
    let channels = &recording.channels;
    let first = channels.iter().find(|channel| channel.primary);
    let Some((first, last)) = first.zip(recording.segments.last()) else { return Ok(()) };
    let rate_hz = first.rate_hz;
    let is_alike = |&at: &usize| channels[at].primary && channels[at].rate_hz == rate_hz;
    let eeg: Vec<usize> = (0..channels.len()).filter(is_alike).collect();

    let length = last.samples(rate_hz);
    let shortest = ((PADDING_S * rate_hz) as usize).max(PADDING_SAMPLES);
    if length <= shortest {
        return Ok(());
    }

    let padding = constant_end(recording, &eeg, length, shortest)?;
    if (shortest..length).contains(&padding) {
        let padding_s = padding as f64 / rate_hz;
        recording.facts.padded_from_s = Some(last.start_s + (length - padding) as f64 / rate_hz);
        let message = format!(
            "its last {padding_s:.2} s are constant on all channels; \
             they are taken for padding, and are in no window"
        );
        recording.findings.push(if padding_s < RECORD_S {
            Finding::new(Severity::Info, "padding", message)
        } else {
            Finding::warning("padding", message)
        });
    }
    Ok(())
}

/// How many of the last segment's `length` samples are constant at its end. It reads `step` of them
/// at first, and ever more.
fn constant_end(
    recording: &Recording,
    channels: &[usize],
    length: usize,
    mut step: usize,
) -> Result<usize> {
    let segment = recording.segments.len() - 1;
    let run = |samples: &Vec<f32>| {
        samples.iter().rev().take_while(|&sample| Some(sample) == samples.last()).count()
    };

    // Each piece ends with the first sample of the one after it.
    let mut end = length;
    loop {
        step = step.min(BLOCK_SAMPLES / channels.len()).max(2);
        let start = end.saturating_sub(step);
        let signals = recording.samples.read(segment, channels, start..end)?;
        let constant = signals.iter().map(run).min().unwrap_or(0);
        if start == 0 || constant < end - start {
            return Ok(length - end + constant);
        }
        end = start + 1;
        step *= 2;
    }
}

/// The finding that an array of this shape may be the other way round, if it may.
pub fn unclear_direction(channels: usize, samples: usize) -> Option<Finding> {
    if channels < 16 || samples > 300 {
        return None;
    }

    let message = format!(
        "it is read as {channels} channels of {samples} samples, \
         though its rows and columns could be the other way round"
    );
    Some(Finding::warning("assumed_layout", message))
}
