//! `inspect`: what is in a recording.

use serde_json::{Value, json};

use super::output::{TextTable, say};
use crate::base::error::{Result, Within};
use crate::catalog::{opener, scan};
use crate::dsp::stats::Moments;
use crate::formats::{Hints, Voltage};
use crate::recording::{Finding, Modality, Recording};

const SHOWN_EVENTS: usize = 10;

#[derive(clap::Args)]
pub struct Inspect {
    /// A recording's path or s3:// address
    file: String,
    /// Print JSON, with every event
    #[arg(long)]
    json: bool,
    /// Read it as eeg, eye, audio or transcript [default: by its name and content]
    #[arg(long, value_parser = parse_modality)]
    modality: Option<Modality>,
    /// The unit of EEG signals whose own is blank or garbled: V, mV, uV or nV
    #[arg(long, value_parser = parse_unit)]
    unit: Option<Voltage>,
    /// The sampling rate of an EEG file that states none
    #[arg(long, value_name = "HZ")]
    rate: Option<f64>,
    /// The array of a MATLAB file
    #[arg(long, value_name = "NAME")]
    variable: Option<String>,
    /// The stream of an XDF file
    #[arg(long, value_name = "NAME")]
    stream: Option<String>,
}

fn parse_modality(name: &str) -> Result<Modality, &'static str> {
    Modality::ALL.into_iter().find(|modality| modality.name() == name).ok_or("not a modality")
}

fn parse_unit(unit: &str) -> Result<Voltage, &'static str> {
    Voltage::parse(unit).ok_or("not a unit of voltage")
}

impl Inspect {
    pub fn run(&self) -> Result<()> {
        let hints = Hints {
            unit: self.unit,
            rate_hz: self.rate,
            variable: self.variable.clone(),
            stream: self.stream.clone(),
            ..Hints::default()
        };
        // `--rate` is for EEG only.
        let modality = self.modality.or(self.rate.map(|_| Modality::Eeg));

        let mut recording = opener::open_file(&self.file, modality, &hints).within(&self.file)?;
        let (scan, moments) = scan::examine(&mut recording).within(&self.file)?;
        warn_of_unknown_units(&mut recording);

        if self.json {
            say(serde_json::to_string_pretty(&as_json(&recording, scan.duration_s, &moments))?)
        } else {
            print_text(&recording, scan.duration_s, &moments)
        }
    }
}

fn warn_of_unknown_units(recording: &mut Recording) {
    for channel in &recording.channels {
        if channel.primary && channel.unit.is_empty() {
            let message = format!(
                "the unit of `{}` is blank or garbled; \
                 a pipeline reads it only with the source's `unit`",
                channel.name
            );
            recording.findings.push(Finding::warning("unknown_unit", message));
        }
    }
}

fn as_json(recording: &Recording, duration_s: f64, moments: &[Moments]) -> Value {
    let mut channels = Vec::new();
    for (channel, moments) in recording.channels.iter().zip(moments) {
        channels.push(json!({
            "name": channel.name,
            "unit": channel.unit,
            "rate_hz": channel.rate_hz,
            "samples": moments.count + moments.missing,
            "missing": moments.missing,
            "mean": moments.mean(),
            "sd": moments.sd(),
            "used": channel.primary,
        }));
    }

    json!({
        "format": recording.format,
        "modality": recording.modality,
        "duration_s": duration_s,
        "segments": recording.segments,
        "events": recording.events,
        "problems": recording.findings,
        "channels": channels,
    })
}

fn print_text(recording: &Recording, duration_s: f64, moments: &[Moments]) -> Result<()> {
    let events = recording.events.len();
    say(format!(
        "{}, {}, {duration_s:.3} s; segments: {}; events: {events}\n",
        recording.format,
        recording.modality.name(),
        recording.segments.len()
    ))?;
    say(channel_table(recording, moments))?;

    if events > 0 {
        say(format!("\n{}", event_table(recording)))?;
    }
    if events > SHOWN_EVENTS {
        say("(--json lists all events)")?;
    }
    for finding in &recording.findings {
        say(format!("\n{} ({}): {}", finding.severity.name(), finding.code, finding.message))?;
    }
    Ok(())
}

fn channel_table(recording: &Recording, moments: &[Moments]) -> TextTable {
    let header = ["channel", "unit", "rate_hz", "samples", "missing", "mean", "sd"];
    let mut table = TextTable::new(header);
    for (channel, moments) in recording.channels.iter().zip(moments) {
        table.push([
            channel.name.clone(),
            channel.unit.clone(),
            format!("{:.3}", channel.rate_hz),
            (moments.count + moments.missing).to_string(),
            moments.missing.to_string(),
            format!("{:.3}", moments.mean()),
            format!("{:.3}", moments.sd()),
        ]);
    }
    table
}

fn event_table(recording: &Recording) -> TextTable {
    let mut table = TextTable::new(["onset_s", "duration_s", "event"]);
    for event in recording.events.iter().take(SHOWN_EVENTS) {
        table.push([
            format!("{:.3}", event.onset_s),
            format!("{:.3}", event.duration_s),
            event.description.clone(),
        ]);
    }
    table
}
