//! EEG as delimited text: DSI-24 and OpenBCI exports, and any table with a column or a row per
//! channel.

mod columns;
pub(super) mod timing;
mod transposed;

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use self::columns::{Column, MARKER, OTHER, OTHER_TIME, TIME, TRIAL};
use self::timing::{Timing, clock_seconds};
use super::binary::{Number, corrupt};
use super::grid::{self, Grid, Row};
use super::raster::{Breaks, Raster};
use super::signals::{Signals, add_likely_triggers, add_triggers, numbered};
use super::{Input, doubts, limits, text};
use crate::base::error::{Error, Result, Within};
use crate::recording::{Event, Finding, Recording, Segment, Severity};

/// On average a trial has at least this many rows.
const MIN_TRIAL_ROWS: usize = 50;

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

/// A table, and the positions of its columns by what they are read as.
struct Table<'a> {
    grid: Grid<'a>,
    dialect: Dialect,
    columns: Vec<Column>,
    time: Option<usize>,
    /// Whether the times are written as on a clock, and not as numbers.
    has_clock_times: bool,
    /// Who was recorded.
    person: Option<usize>,
    /// The number of each row's trial.
    trial: Option<usize>,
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
    /// The rows that follow a repeated header.
    joins: Vec<usize>,
    /// The rows at which the trial changes.
    trial_starts: Vec<usize>,
    /// The last row's cell in the columns whose changes count.
    last_cells: HashMap<usize, String>,
    any_wrapped: bool,
    person: Option<String>,
}

impl Rows {
    /// Whether a column's cell is another than in the row before.
    fn changes(&mut self, at: usize, cell: &str) -> bool {
        let last = self.last_cells.entry(at).or_default();
        let changes = last != cell;
        cell.clone_into(last);
        changes
    }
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
        columns::refuse_long_form(&columns)?;

        let numeric = grid.numeric();
        let labels = || columns.iter().map(|column| column.label.as_str()).enumerate();
        let is_clock =
            |&at: &usize| grid.first.get(at).and_then(|cell| clock_seconds(cell)).is_some();
        let time = [&TIME, &OTHER_TIME].into_iter().find_map(|headings| {
            let times = || labels().filter(|(_, label)| headings.is_match(label)).map(|(at, _)| at);
            times().find(|&at| numeric[at]).or_else(|| times().find(is_clock))
        });
        let has_clock_times = time.is_some_and(|at| !numeric[at]);

        // Numbers under `ID` may count the rows, and those under `epoch` the seconds since 1970.
        let person = labels().position(|(at, label)| {
            text::heads_people(label) || label.eq_ignore_ascii_case("id") && !numeric[at]
        });
        let trial = labels().position(|(at, label)| {
            let first = grid.first.get(at).and_then(|cell| text::number(cell));
            TRIAL.is_match(label) && first.is_some_and(|number| number < 1e6)
        });

        let mut markers = Vec::new();
        let mut channels = Vec::new();
        let mut unread = Vec::new();
        for (at, label) in labels() {
            let is_marker = columns[at].is_marker();
            if is_marker {
                markers.push(at);
            }

            // A marker column that is mostly blank is read as text.
            let begins_with_number =
                grid.first.get(at).is_some_and(|cell| text::number(cell).is_some());
            if numeric[at] && (!is_marker || begins_with_number) && Some(at) != time {
                channels.push(at);
            }
            let is_known = is_marker || [time, person].contains(&Some(at)) || OTHER.is_match(label);
            if !numeric[at] && !is_known && dialect != Dialect::OpenBci {
                unread.push(label);
            }
        }

        let unread = unread.join(", ");
        if !unread.is_empty() {
            let message =
                format!("these columns begin without any number, and are left out: {unread}");
            findings.push(Finding::warning("left_out", message));
        }
        limits::channels(channels.len())?;
        Ok(Self { grid, dialect, columns, time, has_clock_times, person, trial, markers, channels })
    }

    fn time(&self, cell: &str, line: usize, at: usize) -> Result<f64> {
        if !self.has_clock_times || text::is_blank(cell) {
            return grid::value(cell, line, at);
        }
        clock_seconds(cell)
            .ok_or_else(|| corrupt(format!("line {line}: cell {} is not a time", at + 1)))
    }

    /// Whether its times go up by one from 0 or 1, under a heading without a unit.
    fn may_count_samples(&self, times: &[f64]) -> bool {
        let Some(Column { label, unit }) = self.time.map(|at| &self.columns[at]) else {
            return false;
        };
        let has_unit = !unit.is_empty() || label.to_lowercase().ends_with("ms");
        let counts = times.array_windows().all(|[before, after]| after - before == 1.0);
        !has_unit && counts && times.first().is_some_and(|first| [0.0, 1.0].contains(first))
    }

    fn add_row(&self, line: usize, cells: &[Cow<str>], rows: &mut Rows) -> Result<()> {
        let filled = |at: usize| cells.get(at).filter(|cell| !text::is_blank(cell));
        if let Some(person) = self.person.and_then(filled)
            && rows.person.get_or_insert_with(|| person.to_string()) != person
        {
            return Err(text::several_people(line));
        }

        let row = rows.values.len() / self.channels.len();
        let earlier_notes = rows.notes.len();
        for &at in self.markers.iter().filter(|at| !self.channels.contains(at)) {
            let cell = filled(at).map_or("", Cow::as_ref);
            let is_new = rows.changes(at, cell);
            if !cell.is_empty() && (is_new || MARKER.is_match(&self.columns[at].label)) {
                rows.notes.push((row, cell.to_owned()));
            }
        }
        if let Some(at) = self.trial
            && filled(at).is_some_and(|cell| rows.changes(at, cell))
        {
            rows.trial_starts.push(row);
        }

        // Some programs give a marker a row and a stamp of its own.
        let has_note = rows.notes.len() > earlier_notes;
        if has_note && self.time.is_some() && self.channels.iter().all(|&at| cells[at].is_empty()) {
            return Ok(());
        }

        // Some recorders print a negative 32-bit number as an unsigned one.
        let may_wrap = self.grid.headings.is_empty() && self.dialect != Dialect::OpenBci;
        let wrapped = 2_f64.powi(31)..2_f64.powi(32);
        for &at in &self.channels {
            let mut value = grid::value(&cells[at], line, at)?;
            if may_wrap && value.fract() == 0.0 && wrapped.contains(&value) {
                value -= wrapped.end;
                rows.any_wrapped = true;
            }
            rows.values.push(value as f32);
        }

        if let Some(at) = self.time {
            rows.times.push(self.time(&cells[at], line, at)?);
        }
        Ok(())
    }

    fn rows(&self, findings: &mut Vec<Finding>) -> Result<Rows> {
        let needed = self.channels.iter().chain(&self.time).max().map_or(0, |last| last + 1);
        let count = self.channels.len();

        let mut rows = Rows::default();
        self.grid.each(needed, findings, |row| {
            match row {
                Row::Cells(line, cells) => self.add_row(line, cells, &mut rows)?,
                // Stamps keep the time themselves.
                _ if self.time.is_some() => {}
                Row::Empty => rows.values.resize(rows.values.len() + count, f32::NAN),
                Row::Header => rows.joins.push(rows.values.len() / count),
            }
            Ok(())
        })?;

        if MIN_TRIAL_ROWS * rows.trial_starts.len() <= rows.values.len() / count {
            rows.joins.append(&mut rows.trial_starts);
        }
        if rows.any_wrapped {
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
            } else if self.columns[at].is_other() {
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
    let Some(turned) = transposed::turned(&content)? else {
        return read_columns(&content, input, signals);
    };

    let message = "it has more columns than rows, so each row is read as a channel";
    signals.findings.push(Finding::new(Severity::Info, "row_per_channel", message));
    read_columns(&turned, input, signals).within("with its rows turned into columns")
}

/// The rate, and the rows that begin a segment. A stated rate comes before the source's, and that
/// before a measured one.
fn rate_and_breaks(
    table: &Table,
    rows: &Rows,
    input: &Input,
    findings: &mut Vec<Finding>,
) -> Result<(f64, Breaks)> {
    let stated_hz = stated_rate_hz(table.grid.preamble);
    let timing = Timing::new(&rows.times, table.has_clock_times, stated_hz.or(input.hints.rate_hz));
    let measured_hz = timing.as_ref().map(Timing::rate_hz);
    let own_hz = stated_hz.or(measured_hz.filter(|_| input.hints.rate_hz.is_none()));
    let rate_hz = input.hints.rate(own_hz, findings)?;

    if stated_hz.or(input.hints.rate_hz).is_none() && table.may_count_samples(&rows.times) {
        let message = "its times go up by 1, and are taken for milliseconds at 1000 Hz; \
                       if they count samples, set the source's `rate`";
        findings.push(Finding::warning("unknown_rate", message));
    }

    let breaks = match timing {
        // OpenBCI's stamps wander, and its sample index tells of short losses.
        Some(timing) if table.dialect == Dialect::OpenBci => timing.breaks(1.0),
        Some(timing) => {
            timing.report(rate_hz, findings);
            timing.breaks(0.0)
        }
        None => rows.joins.iter().map(|&row| (row, None)).collect(),
    };
    Ok((rate_hz, breaks))
}

/// The markers that are text, each at the time of its row.
fn note_events(notes: Vec<(usize, String)>, segments: &[Segment], rate_hz: f64) -> Vec<Event> {
    let mut events = Vec::new();
    let mut rest = segments;
    let mut first_row = 0;
    for (row, description) in notes {
        while rest.len() > 1 && row >= first_row + rest[0].samples(rate_hz) {
            first_row += rest[0].samples(rate_hz);
            rest = &rest[1..];
        }
        let onset_s = rest[0].start_s + (row - first_row) as f64 / rate_hz;
        events.push(Event { onset_s, duration_s: 0.0, description });
    }
    events
}

fn read_columns(content: &str, input: &Input, mut signals: Signals) -> Result<Recording> {
    let table = Table::new(content, &mut signals.findings)?;
    let rows = table.rows(&mut signals.findings)?;
    let (rate_hz, breaks) = rate_and_breaks(&table, &rows, input, &mut signals.findings)?;
    let Rows { values, notes, .. } = rows;
    if table.grid.headings.is_empty() {
        let count = table.channels.len();
        signals.findings.extend(doubts::unclear_direction(count, values.len() / count));
    }

    let gains = table.add_channels(rate_hz, &mut signals)?;
    if table.dialect == Dialect::OpenBci {
        report_lost_samples(&values, table.channels.len(), &mut signals.findings);
    }

    let bytes: Vec<u8> = values.into_iter().flat_map(f32::to_le_bytes).collect();
    let mut raster = Raster::new(Arc::new(bytes::Bytes::from(bytes)), Number::F32, gains);
    raster.add(0, None, &mut signals.findings)?;
    let mut recording = signals.of_raster(table.dialect.name(), raster, breaks)?;
    doubts::leave_out_counters(&mut recording)?;
    if recording.channels.iter().all(|channel| !channel.primary) {
        return Err(Error::input("missing_channel", "none of its columns is EEG"));
    }

    let is_trigger = |channel: &usize| table.markers.contains(&table.channels[*channel]);
    let is_plain =
        |channel: &usize| MARKER.is_match(&table.columns[table.channels[*channel]].label);
    let (plain, likely): (Vec<usize>, Vec<usize>) =
        (0..table.channels.len()).filter(is_trigger).partition(is_plain);
    add_triggers(&mut recording, &plain, |_, code| code.to_string())?;
    add_likely_triggers(&mut recording, &likely)?;

    recording.events.extend(note_events(notes, &recording.segments, rate_hz));

    let mains = stated(table.grid.preamble, &["mains frequency"]);
    recording.facts.mains_hz = mains.and_then(text::number);
    Ok(recording)
}
