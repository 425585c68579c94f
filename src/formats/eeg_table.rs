//! EEG as delimited text: DSI-24 and OpenBCI exports, and any table with a column per channel.

use std::sync::{Arc, LazyLock};

use regex::Regex;

use super::binary::Number;
use super::grid::{self, Grid};
use super::raster::{Breaks, Raster};
use super::signals::{Signals, add_triggers, numbered};
use super::{Input, Voltage, limits, text};
use crate::base::error::{Error, Result};
use crate::dsp::stats::median;
use crate::recording::{Event, Finding, Recording, Severity};

fn pattern(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is valid")
}

static TIME: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i)^(t|time|times|time ?_?stamps?|seconds)([ _]?(s|sec|ms|us))?$"));
static MARKER: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"(?i)^(trigger|markers?|marker channel|events?|stim|comments?|annotations?)$")
});
static COUNTER: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i)^(sample[ _]?index|sample|samples|index|counter|unnamed: 0|)$"));
/// The headings of what else is no EEG.
static OTHER: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"(?i)^(time|adc|accel|analog|digital|not used|other|battery|label|class|subject)")
});
/// A heading with its unit in brackets.
static WITH_UNIT: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(.*?) *[(\[（](.*)[)\]）]$"));

/// Which program wrote a table.
#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Dsi,
    OpenBci,
    Plain,
}

impl Dialect {
    fn of(head: &str) -> Self {
        let head = head.to_lowercase();
        if head.contains("sample_frequency_(hz)") {
            Self::Dsi
        } else if head.contains("%openbci") {
            Self::OpenBci
        } else {
            Self::Plain
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Dsi => "dsi",
            Self::OpenBci => "openbci",
            Self::Plain => "eeg_table",
        }
    }
}

/// Whether a file begins like the export of a known program.
pub fn recognises(head: &[u8]) -> bool {
    Dialect::of(&text::decode(head)) != Dialect::Plain
}

/// The value of a line like `# Sample_Frequency_(Hz) =,300,,` or `%Sample Rate = 250 Hz`, whose key
/// has one of these.
fn stated<'a>(preamble: &'a str, keys: &[&str]) -> Option<&'a str> {
    let mut entries = preamble.lines().filter_map(|line| line.split_once(['=', ':']));
    let (_, value) = entries.find(|(key, _)| {
        let key = text::fold(&key.replace('_', " "));
        keys.iter().any(|wanted| key.contains(wanted))
    })?;
    Some(value.trim_matches([' ', '\t', ',', ';', '|', '"']))
}

fn stated_rate_hz(preamble: &str) -> Option<f64> {
    let keys = ["sample frequency", "sample rate", "sampling rate", "sampling frequency"];
    text::number(stated(preamble, &keys)?.to_lowercase().trim_end_matches("hz"))
}

/// The rate that time stamps give, and the rows after their pauses. EEG has 20 to 20,000 Hz, so
/// only one unit fits.
fn timing(times: &[f64]) -> Option<(f64, Breaks)> {
    let steps = || times.array_windows().map(|[before, after]| after - before);
    let usual = 0.0..=4.0 * median(steps().filter(|&step| step > 0.0));
    let mut total = 0.0;
    let mut count = 0.0;
    for step in steps().filter(|step| usual.contains(step)) {
        total += step;
        count += 1.0;
    }

    let per_second = [1.0, 1e3, 1e6, 1e9]
        .into_iter()
        .find(|per_second| (19.0..19e3).contains(&(per_second * count / total)))?;
    let rate_hz = per_second * count / total;
    // Stamps are rounded, and that may add up to a step over the whole.
    let is_whole = (rate_hz - rate_hz.round()).abs() < rate_hz * (1e-4 + 1.0 / count);

    let pauses = (1..).zip(steps()).filter(|(_, step)| !usual.contains(step) && !step.is_nan());
    let breaks = pauses.map(|(row, _)| (row, Some((times[row] - times[0]) / per_second))).collect();
    Some((if is_whole { rate_hz.round() } else { rate_hz }, breaks))
}

/// The table's headings, or stand-ins where it has none.
fn headings(grid: &Grid, dialect: Dialect) -> Vec<String> {
    if !grid.headings.is_empty() {
        return grid.headings.clone();
    }
    if dialect != Dialect::OpenBci {
        return (0..grid.first.len()).map(numbered).collect();
    }

    // Older OpenBCI files have no header: an index, the channels, three accelerations and the time.
    let stated = stated(grid.preamble, &["number of channels"]).and_then(text::number);
    let channels = stated.unwrap_or(8.0) as usize;
    let heading = |at| match at {
        0 => "index".to_owned(),
        _ if at <= channels => format!("EXG Channel {}", at - 1),
        _ => format!("other {at}"),
    };
    (0..grid.first.len()).map(heading).collect()
}

struct Column {
    label: String,
    unit: String,
}

impl Column {
    /// The unit is in the heading's brackets, or else in the cell below it.
    fn new(heading: &str, below: Option<&String>) -> Self {
        let heading = heading.split_whitespace().collect::<Vec<_>>().join(" ");
        if let Some(parts) = WITH_UNIT.captures(&heading)
            && (TIME.is_match(&parts[1]) || Voltage::parse(&parts[2]).is_some())
        {
            return Self { label: parts[1].to_owned(), unit: parts[2].to_owned() };
        }

        let unit = below.map_or("", |unit| unit.trim_matches(['(', ')', '[', ']']));
        Self { label: heading, unit: unit.to_owned() }
    }
}

/// A table, and the positions of its columns by what they are read as.
struct Table<'a> {
    grid: Grid<'a>,
    dialect: Dialect,
    columns: Vec<Column>,
    time: Option<usize>,
    /// Those with codes are among `channels` too.
    markers: Vec<usize>,
    channels: Vec<usize>,
}

#[derive(Default)]
struct Rows {
    /// Frame after frame.
    values: Vec<f32>,
    times: Vec<f64>,
    /// The markers that are text, each with its row.
    notes: Vec<(usize, String)>,
}

impl<'a> Table<'a> {
    fn new(content: &'a str, findings: &mut Vec<Finding>) -> Result<Self> {
        let grid = Grid::find(content)?;
        let dialect = Dialect::of(grid.preamble);
        let columns: Vec<Column> = headings(&grid, dialect)
            .iter()
            .enumerate()
            .map(|(at, heading)| Column::new(heading, grid.units.get(at)))
            .collect();

        let numeric = grid.numeric();
        let time = (0..columns.len()).find(|&at| TIME.is_match(&columns[at].label) && numeric[at]);
        let mut markers = Vec::new();
        let mut channels = Vec::new();
        let mut unread = Vec::new();
        for (at, Column { label, .. }) in columns.iter().enumerate() {
            let is_marker = MARKER.is_match(label);
            if is_marker {
                markers.push(at);
            }

            // A marker column that is mostly blank is read as text.
            let begins_with_number =
                grid.first.get(at).is_some_and(|cell| text::number(cell).is_some());
            if numeric[at] && (!is_marker || begins_with_number) && Some(at) != time {
                channels.push(at);
            }
            if !numeric[at] && !is_marker && !OTHER.is_match(label) && dialect != Dialect::OpenBci {
                unread.push(label.as_str());
            }
        }

        let unread = unread.join(", ");
        if !unread.is_empty() {
            let message =
                format!("these columns begin without any number, and are left out: {unread}");
            findings.push(Finding::warning("left_out", message));
        }
        limits::channels(channels.len())?;
        Ok(Self { grid, dialect, columns, time, markers, channels })
    }

    fn rows(&self, findings: &mut Vec<Finding>) -> Result<Rows> {
        let needed = self.channels.iter().chain(&self.time).max().map_or(0, |last| last + 1);
        // Some recorders print a negative 32-bit number as an unsigned one.
        let may_wrap = self.grid.headings.is_empty() && self.dialect != Dialect::OpenBci;
        let wrapped = 2_f64.powi(31)..2_f64.powi(32);

        let mut rows = Rows::default();
        let mut any_wrapped = false;
        self.grid.each(needed, findings, |line, cells| {
            let row = rows.values.len() / self.channels.len();
            for &at in &self.channels {
                let mut value = grid::value(&cells[at], line, at)?;
                if may_wrap && value.fract() == 0.0 && wrapped.contains(&value) {
                    value -= wrapped.end;
                    any_wrapped = true;
                }
                rows.values.push(value as f32);
            }

            if let Some(at) = self.time {
                rows.times.push(grid::value(&cells[at], line, at)?);
            }
            for &at in self.markers.iter().filter(|at| !self.channels.contains(at)) {
                if let Some(cell) = cells.get(at)
                    && !text::is_blank(cell)
                {
                    rows.notes.push((row, cell.to_string()));
                }
            }
            Ok(())
        })?;

        if any_wrapped {
            let message = "numbers from 2³¹ up are read as the negative ones that they stand for";
            findings.push(Finding::new(Severity::Info, "unsigned_numbers", message));
        }
        Ok(rows)
    }

    /// Adds the table's channels, and returns their gains.
    fn add_channels(&self, rate_hz: f64, signals: &mut Signals) -> Result<Vec<f64>> {
        let common_unit = match self.dialect {
            Dialect::OpenBci => "µV",
            _ => stated(self.grid.preamble, &["data unit"]).unwrap_or_default(),
        };

        let mut gains = Vec::new();
        for &at in &self.channels {
            let Column { label, unit } = &self.columns[at];
            let eeg = if self.dialect == Dialect::OpenBci {
                Some(text::fold(label).starts_with("exg"))
            } else if MARKER.is_match(label) || COUNTER.is_match(label) || OTHER.is_match(label) {
                Some(false)
            } else {
                None
            };
            let unit = if unit.is_empty() && eeg != Some(false) { common_unit } else { unit };
            gains.push(signals.add(label, unit, rate_hz, eeg)?);
        }
        Ok(gains)
    }
}

/// OpenBCI's first column counts up, and returns to zero. Any other step is a loss.
fn report_lost_samples(values: &[f32], channels: usize, findings: &mut Vec<Finding>) {
    let indices = || values.iter().step_by(channels);
    let jumps = indices()
        .zip(indices().skip(1))
        .filter(|&(before, after)| ![before + 1.0, *before, 0.0].contains(after))
        .count();
    if jumps > 0 {
        let message =
            format!("its sample index jumps {jumps} times; the samples are read end to end");
        findings.push(Finding::warning("lost_samples", message));
    }
}

pub fn read(input: &Input) -> Result<Recording> {
    let mut signals = Signals::default();
    let content = text::read_file(input.file.as_ref(), &mut signals.findings)?;
    let table = Table::new(&content, &mut signals.findings)?;
    let Rows { values, times, notes } = table.rows(&mut signals.findings)?;
    let preamble = table.grid.preamble;

    // OpenBCI stamps a sample when its packet arrives.
    let (measured_hz, breaks) =
        timing(&times).filter(|_| table.dialect != Dialect::OpenBci).unzip();
    let breaks = breaks.unwrap_or_default();
    // The source's rate comes before a measured one, and after a stated one.
    let own_hz = stated_rate_hz(preamble).or(measured_hz.filter(|_| input.hints.rate_hz.is_none()));
    let rate_hz = input.hints.rate(own_hz, &mut signals.findings)?;

    let gains = table.add_channels(rate_hz, &mut signals)?;
    if table.dialect == Dialect::OpenBci {
        report_lost_samples(&values, table.channels.len(), &mut signals.findings);
    }

    let bytes: Vec<u8> = values.into_iter().flat_map(f32::to_le_bytes).collect();
    let mut raster = Raster::new(Arc::new(bytes::Bytes::from(bytes)), Number::F32, gains);
    raster.add(0, None, &mut signals.findings)?;
    let mut recording = signals.of_raster(table.dialect.name(), raster, breaks.clone())?;
    if recording.channels.iter().all(|channel| !channel.primary) {
        return Err(Error::input("missing_channel", "none of its columns is EEG"));
    }

    let is_trigger = |channel: &usize| table.markers.contains(&table.channels[*channel]);
    let triggers: Vec<usize> = (0..table.channels.len()).filter(is_trigger).collect();
    add_triggers(&mut recording, &triggers, |_, code| code.to_string())?;
    for (row, description) in notes {
        let segment = breaks.partition_point(|(first, _)| *first <= row);
        let first = segment.checked_sub(1).map_or(0, |before| breaks[before].0);
        let onset_s = recording.segments[segment].start_s + (row - first) as f64 / rate_hz;
        recording.events.push(Event { onset_s, duration_s: 0.0, description });
    }

    recording.facts.mains_hz = stated(preamble, &["mains frequency"]).and_then(text::number);
    Ok(recording)
}
