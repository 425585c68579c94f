//! Curry lists its channels in groups: EEG, MEG and others. This puts them in the order of the data
//! file, which may be another, and may lack some.

use super::DATA;
use super::blocks::Blocks;
use crate::base::error::Result;
use crate::formats::binary::corrupt;
use crate::formats::limits;
use crate::formats::signals::{Signals, numbered};
use crate::recording::Finding;

/// A group's block has this name, and an ending like `_OTHERS` that its lists have too.
const GROUP: &str = "DEVICE_PARAMETERS";

#[derive(Clone, Copy)]
struct Listed<'a> {
    label: &'a str,
    unit: &'a str,
    may_be_eeg: bool,
}

/// Adds the channels of the data file, and returns their gains.
pub fn add(
    parameters: &Blocks,
    labels: &Blocks,
    rate_hz: f64,
    signals: &mut Signals,
) -> Result<Vec<f64>> {
    let listed = in_file_order(parameters, labels, &mut signals.findings)?;

    let unlabelled = listed.iter().filter(|channel| channel.label.is_empty()).count();
    if unlabelled > 0 {
        let message = format!(
            "{unlabelled} of its channels have no label, and are numbered; \
             Curry 7 keeps the labels in a `.rs3` file"
        );
        signals.findings.push(Finding::warning("missing_file", message));
    }

    let mut gains = Vec::new();
    for (at, Listed { label, unit, may_be_eeg }) in listed.into_iter().enumerate() {
        let label = if label.is_empty() { numbered(at) } else { label.to_owned() };
        gains.push(signals.add(&label, unit, rate_hz, (!may_be_eeg).then_some(false))?);
    }
    Ok(gains)
}

fn in_file_order<'a>(
    parameters: &'a Blocks,
    labels: &'a Blocks,
    findings: &mut Vec<Finding>,
) -> Result<Vec<Listed<'a>>> {
    let count = parameters.number(DATA, "NumChannels");
    let count = count.ok_or_else(|| corrupt("its parameters have no number for `NumChannels`"))?;
    let mut slots = vec![None; limits::channels(count as usize)?];
    let misfit = || corrupt(format!("its groups of channels do not fit the {count} in its data"));

    let mut seen = 0;
    for group in &parameters.names {
        let Some(ending) = group.strip_prefix(GROUP) else { continue };
        let size = parameters.number(group, "NumChanThisGroup").ok_or_else(misfit)?;
        let names = labels.list(&format!("LABELS{ending}")).unwrap_or_default();
        let places = parameters.list(&format!("CHAN_IN_FILE{ending}"));
        report_scale(parameters, group, findings);

        for at in 0..size as usize {
            seen = limits::channels(seen + 1)?;
            let place = match places {
                Some(places) => places.get(at).and_then(|place| place.parse().ok()),
                None => Some(seen),
            };
            // Places count from 1, and a reference that was not stored has 0.
            let Some(place) = place.ok_or_else(misfit)?.checked_sub(1) else { continue };

            let slot = slots.get_mut(place).filter(|slot| slot.is_none()).ok_or_else(misfit)?;
            *slot = Some(Listed {
                label: names.get(at).map_or("", String::as_str),
                unit: parameters.text(group, "DataUnit"),
                may_be_eeg: !ending.contains("OTHER") && !ending.contains("MAG"),
            });
        }
    }
    slots.into_iter().collect::<Option<_>>().ok_or_else(misfit)
}

/// Stored floats are values already, and Curry's own reader applies no scale to them.
fn report_scale(parameters: &Blocks, group: &str, findings: &mut Vec<Finding>) {
    let differs = |key, usual| parameters.number(group, key).is_some_and(|own| own != usual);
    let message = "its `CommonScale` and `CommonOffset` are not 1 and 0, and are not applied";
    let finding = Finding::warning("assumed_unit", message);
    if (differs("CommonScale", 1.0) || differs("CommonOffset", 0.0)) && !findings.contains(&finding)
    {
        findings.push(finding);
    }
}
