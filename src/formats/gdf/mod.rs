//! GDF 1 and 2, BioSig's format: a header, records as in EDF, and a table of events. Each signal
//! keeps its own rate, and has its own kind of number.

mod events;
mod header;

use self::events::Table;
use self::header::{Header, Signal};
use super::binary::corrupt;
use super::records::{Records, Run, Scale};
use super::signals::{Signals, add_named_triggers, is_trigger, numbered};
use super::{Input, joins, pauses};
use crate::base::error::{Error, Result};
use crate::recording::{Finding, Recording, Segment, Severity};

pub fn read(input: &Input) -> Result<Recording> {
    let file = input.file.as_ref();
    let header = Header::read(file)?;

    let mut signals = Signals::default();
    let mut records = Records::new(input.file.clone());
    for (index, signal) in header.signals.iter().enumerate() {
        add_signal(signal, index, header.record_s, &mut signals, &mut records)?;
    }
    let fastest_hz = signals.channels.iter().map(|channel| channel.rate_hz).fold(0.0, f64::max);

    let held = records.held(header.bytes);
    let (count, table) = match header.records {
        _ if signals.channels.is_empty() => {
            return Err(Error::input("empty", "the header declares no samples"));
        }
        _ if held == 0 => {
            return Err(Error::input("truncated", "the file ends before its first whole record"));
        }
        Some(stated) if stated <= held => {
            let end = header.bytes + stated * records.record_bytes();
            (stated, Table::read(file, end, &header, fastest_hz, &mut signals.findings)?)
        }
        _ => {
            let message = format!(
                "it was cut short or not closed; its {held} whole records are read, \
                 and its event table is lost"
            );
            signals.findings.push(Finding::warning("truncated", message));
            (held, Table::default())
        }
    };

    let run = Run { start: header.bytes, records: count };
    let mut recording = records.into_recording("gdf", signals, vec![run], header.record_s)?;
    recording.events = table.events;

    // Where there are events, they repeat what a trigger channel holds.
    if recording.events.is_empty() {
        let names = recording.channels.iter().map(|channel| &channel.name).enumerate();
        let triggers = names.filter_map(|(at, name)| is_trigger(name).then_some(at));
        let triggers: Vec<usize> = triggers.collect();
        add_named_triggers(&mut recording, &triggers)?;
    }

    let breaks_s = table.resumed.iter().map(|resumed| resumed.recorded_s).collect();
    let mut recording = joins::divide(recording, breaks_s);
    let clock_s = |segment: &Segment| {
        let latest_s = segment.start_s + 1.0 / fastest_hz;
        let begun = table.resumed.partition_point(|resumed| resumed.recorded_s < latest_s);
        table.resumed[..begun].last()?.clock_s
    };
    let later_starts_s: Vec<_> = recording.segments[1..].iter().map(clock_s).collect();
    pauses::restore(&mut recording, later_starts_s);
    Ok(recording.begun(header.begun))
}

fn add_signal(
    signal: &Signal,
    index: usize,
    record_s: f64,
    signals: &mut Signals,
    records: &mut Records,
) -> Result<()> {
    let label = if signal.label.is_empty() { numbered(index) } else { signal.label.clone() };
    if signal.samples == 0 {
        let message = format!("`{label}` has no samples at a steady rate, and is not read");
        signals.findings.push(Finding::warning("left_out", message));
        return Ok(());
    }
    let Some(number) = signal.number else {
        let message = format!("signal {} has a kind of number that is not read", index + 1);
        return Err(Error::input("unknown_format", message));
    };

    let is_dummy = [signal.digital, signal.physical].iter().any(|[least, most]| least == most);
    let scale = if is_dummy {
        let message = format!(
            "`{label}` has an empty digital or physical range, so it is constant and no EEG"
        );
        signals.findings.push(Finding::new(Severity::Info, "dummy_signal", message));
        Scale { gain: 0.0, offset: signal.physical[0] }
    } else {
        Scale::between(signal.digital, signal.physical)
    };
    if !(scale.gain + scale.offset).is_finite() {
        return Err(corrupt(format!("the header's range of signal {} is not a number", index + 1)));
    }

    let rate_hz = (signal.samples as f64 / record_s * 1e9).round() / 1e9;
    let eeg = (is_dummy || signal.is_other).then_some(false);
    let factor = signals.add(&label, &signal.unit, rate_hz, eeg)?;
    records.add_channel(number, signal.samples, scale.times(factor));
    Ok(())
}
