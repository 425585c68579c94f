//! `inspect`: what is in a recording.

use serde_json::json;

use super::output::{aligned, say};
use crate::base::error::{Result, Within};
use crate::catalog::{opener, scan};
use crate::formats::{Hints, Voltage};
use crate::recording::{Finding, Modality};

const SHOWN_EVENTS: usize = 10;

#[derive(clap::Args)]
pub struct Inspect {
    /// A recording's path or s3:// address
    file: String,
    /// Print JSON, with every event
    #[arg(long)]
    json: bool,
    /// Read it as eeg, eye, audio or transcript [default: by its name and content]
    #[arg(long, value_parser = |name: &str| Modality::ALL.into_iter().find(|modality| modality.name() == name).ok_or("not a modality"))]
    modality: Option<Modality>,
    /// The unit of EEG signals whose own is blank or garbled: V, mV, uV or nV
    #[arg(long, value_parser = |unit: &str| Voltage::parse(unit).ok_or("not a unit of voltage"))]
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

impl Inspect {
    pub fn run(&self) -> Result<()> {
        let hints = Hints {
            unit: self.unit,
            rate_hz: self.rate,
            variable: self.variable.clone(),
            stream: self.stream.clone(),
            ..Hints::default()
        };
        let modality = self.modality.or(self.rate.map(|_| Modality::Eeg));
        let mut recording = opener::open_file(&self.file, modality, &hints).within(&self.file)?;
        let (scan, moments) = scan::examine(&mut recording).within(&self.file)?;
        for channel in
            recording.channels.iter().filter(|channel| channel.primary && channel.unit.is_empty())
        {
            let message = format!(
                "the unit of `{}` is blank or garbled; a pipeline reads it only with the source's `unit`",
                channel.name
            );
            recording.findings.push(Finding::warning("unknown_unit", message));
        }
        let channels = recording.channels.iter().zip(&moments);
        if self.json {
            let channels = channels.map(|(channel, moments)| {
                json!({
                    "name": channel.name, "unit": channel.unit, "rate_hz": channel.rate_hz, "samples": moments.count + moments.missing,
                    "missing": moments.missing, "mean": moments.mean(), "sd": moments.sd(), "used": channel.primary,
                })
            });
            return say(serde_json::to_string_pretty(&json!({
                "format": recording.format, "modality": recording.modality, "duration_s": scan.duration_s, "segments": recording.segments,
                "events": recording.events, "problems": recording.findings, "channels": channels.collect::<Vec<_>>(),
            }))?);
        }
        let (segments, events) = (recording.segments.len(), recording.events.len());
        say(format!(
            "{}, {}, {:.3} s; segments: {segments}; events: {events}\n",
            recording.format,
            recording.modality.name(),
            scan.duration_s
        ))?;
        let mut rows = vec![
            ["channel", "unit", "rate_hz", "samples", "missing", "mean", "sd"]
                .map(str::to_owned)
                .to_vec(),
        ];
        rows.extend(channels.map(|(channel, moments)| {
            let counts =
                [moments.count + moments.missing, moments.missing].map(|count| count.to_string());
            let [rate, mean, sd] =
                [channel.rate_hz, moments.mean(), moments.sd()].map(|value| format!("{value:.3}"));
            [channel.name.clone(), channel.unit.clone(), rate]
                .into_iter()
                .chain(counts)
                .chain([mean, sd])
                .collect()
        }));
        say(aligned(&rows))?;
        if events > 0 {
            let mut rows = vec![["onset_s", "duration_s", "event"].map(str::to_owned).to_vec()];
            rows.extend(recording.events.iter().take(SHOWN_EVENTS).map(|event| {
                vec![
                    format!("{:.3}", event.onset_s),
                    format!("{:.3}", event.duration_s),
                    event.description.clone(),
                ]
            }));
            say(format!(
                "\n{}{}",
                aligned(&rows),
                if events > SHOWN_EVENTS { "\n(--json lists all events)" } else { "" }
            ))?;
        }
        recording.findings.iter().try_for_each(|finding| {
            say(format!("\n{} ({}): {}", finding.severity.name(), finding.code, finding.message))
        })
    }
}
