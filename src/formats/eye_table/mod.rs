//! Eye tracking as delimited text: Tobii Pro Lab and SDK exports, and any table with a column map.

mod layout;
mod takes;

use std::collections::HashMap;
use std::sync::Arc;

pub use self::layout::ColumnMap;
use self::layout::Layout;
use self::takes::{InRow, Take};
use super::binary::corrupt;
use super::eye_samples::{Eye, Sample, Track, Zero, restamp, usual_step};
use super::stamps::PER_SECOND;
use super::thousands::Thousands;
use super::{File, Hints, text, validity};
use crate::base::error::{Error, Result};
use crate::recording::eye::{GazeUnit, Screen};
use crate::recording::{Event, Finding, Recording};

/// Where the table starts in the file, and how it is written.
struct Header<'a> {
    layout: Layout,
    headings: Vec<String>,
    separator: u8,
    line: usize,
    /// The text from the header on.
    table: &'a str,
}

impl Header<'_> {
    /// Leaves out a last line that has no end and fewer than `needed` cells.
    fn drop_cut_line(&mut self, needed: usize, findings: &mut Vec<Finding>) {
        let cell_count = |row: &str| {
            text::rows(row, self.separator).flatten().next().map_or(0, |cells| cells.len())
        };
        if let Some((whole, last)) = self.table.rsplit_once('\n')
            && (1..needed).contains(&cell_count(last.trim_matches(' ')))
        {
            let message =
                format!("the last line stops after {} cells, and is left out", cell_count(last));
            findings.push(Finding::warning("truncated", message));
            self.table = whole;
        }
    }

    /// Decimal commas without quotes in a comma-separated file would shift every column.
    fn refuse_long_rows(&self) -> Result<()> {
        let rows = text::rows(self.table, self.separator).flatten().take(200);
        for (line, row) in (self.line..).zip(rows) {
            if row.iter().skip(self.headings.len()).any(|cell| !cell.trim().is_empty()) {
                return Err(corrupt(format!("line {line} has more cells than the header")));
            }
        }
        Ok(())
    }
}

fn find_header<'a>(content: &'a str, map: Option<&ColumnMap>) -> Result<Header<'a>> {
    let mut start = 0;
    for (line, row) in (1..100).zip(content.split_inclusive('\n')) {
        for separator in text::SEPARATORS {
            let Some(Ok(cells)) = text::rows(row, separator).next() else { continue };
            let headings: Vec<&str> = cells.iter().collect();
            if let Some(layout) = Layout::recognise(&headings, map)? {
                return Ok(Header {
                    layout,
                    headings: headings.into_iter().map(Into::into).collect(),
                    separator,
                    line,
                    table: &content[start..],
                });
            }
        }
        start += row.len();
    }

    Err(match map {
        Some(map) => Error::input(
            "missing_column",
            format!("no column is headed `{}`, which `columns.time` names", map.time),
        ),
        None => Error::input(
            "unknown_format",
            "not a Tobii export; \
             for another eye table, name its columns in the source's `columns` setting",
        ),
    })
}

/// The cells of the columns that the layout uses.
struct Cells<'a> {
    header: &'a Header<'a>,
    columns: HashMap<usize, Vec<&'a str>>,
    /// The line in the file of each row.
    lines: Vec<usize>,
}

impl Cells<'_> {
    fn column(&self, column: Option<usize>) -> Option<&[&str]> {
        column.map(|column| &self.columns[&column][..])
    }

    fn first(&self, column: usize) -> Option<&str> {
        self.columns[&column].iter().copied().find(|cell| !cell.is_empty())
    }

    fn refuse_several_people(&self) -> Result<()> {
        let Some(column) = self.header.layout.person else { return Ok(()) };
        let heading = &self.header.headings[column];
        let people = self.columns[&column].iter().zip(&self.lines);
        let mut named = people.filter(|(name, _)| !text::is_blank(name) && *name != heading);

        let Some((first, _)) = named.next() else { return Ok(()) };
        match named.find(|(name, _)| *name != first) {
            Some((_, &line)) => Err(text::several_people(line)),
            None => Ok(()),
        }
    }

    /// A column's numbers, NaN where blank. With `part`, cells are pairs like `(0.4, 0.6)`.
    fn numbers(&self, column: usize, part: Option<usize>) -> Result<Vec<f64>> {
        let heading = &self.header.headings[column];
        let mut marks = Thousands::default();
        let mut numbers = Vec::with_capacity(self.lines.len());
        for (&cell, &line) in self.columns[&column].iter().zip(&self.lines) {
            let cell = match part {
                Some(part) => {
                    cell.trim_matches(['(', ')', '[', ']']).split(',').nth(part).unwrap_or("")
                }
                None => cell,
            };
            marks.see(cell, line);

            match text::number(cell) {
                Some(number) => numbers.push(number),
                None if text::is_blank(cell) || cell == heading => numbers.push(f64::NAN),
                None => {
                    let why = format!("line {line}: the value under `{heading}` is not a number");
                    return Err(corrupt(why));
                }
            }
        }

        marks.refuse(format_args!("the value under `{heading}`"))?;
        Ok(numbers)
    }

    /// A column's heading, and the tracker's verdict on each row.
    fn verdicts(&self, column: usize) -> (&str, Vec<f64>) {
        let heading = &self.header.headings[column];
        let verdict =
            |cell: &&str| if *cell == heading.trim() { f64::NAN } else { validity::of_cell(cell) };
        (heading, self.columns[&column].iter().map(verdict).collect())
    }

    /// What the tracker saw of one eye in each row.
    fn eye(&self, side: usize, rows: usize) -> Result<Vec<Eye>> {
        let layout = &self.header.layout;
        let mut eyes = vec![Eye::LOST; rows];
        if let Some(column) = layout.pupil[side] {
            for (eye, pupil) in eyes.iter_mut().zip(self.numbers(column, None)?) {
                eye.pupil = pupil;
            }
        }
        if let Some([x, y]) = layout.gaze[side] {
            let is_pair = x == y;
            let xs = self.numbers(x, is_pair.then_some(0))?;
            let ys = self.numbers(y, is_pair.then_some(1))?;
            for ((eye, x), y) in eyes.iter_mut().zip(xs).zip(ys) {
                eye.gaze = [x, y];
            }
        }

        let validities = self.column(layout.validity[side]).unwrap_or_default();
        for (eye, validity) in eyes.iter_mut().zip(validities) {
            // The older SDK's codes from 2 up mean that the eye was guessed or lost.
            if validity.eq_ignore_ascii_case("invalid")
                || text::number(validity).is_some_and(|code| code >= 2.0)
            {
                *eye = Eye::LOST;
            }
        }
        Ok(eyes)
    }
}

pub fn read(file: Arc<dyn File>, hints: &Hints) -> Result<Recording> {
    let mut findings = Vec::new();
    let content = text::read_file(file.as_ref(), &mut findings)?;
    let mut header = find_header(&content, hints.columns.as_ref())?;

    let positions = header.layout.columns();
    let needed = positions.last().map_or(0, |last| last + 1);
    header.drop_cut_line(needed, &mut findings);
    header.refuse_long_rows()?;

    let (stored, lines) = read_columns(&header, &positions)?;
    let columns = positions
        .iter()
        .zip(&stored)
        .map(|(&position, cells)| (position, cells.iter().collect()))
        .collect();
    track(&Cells { header: &header, columns, lines }, findings)?.into_recording()
}

/// The cells of the columns at `positions`, and the line of each row. They stay text, since one
/// export may mix decimal marks and spell "missing" in many ways.
fn read_columns(
    header: &Header,
    positions: &[usize],
) -> Result<(Vec<csv::StringRecord>, Vec<usize>)> {
    let broken = |error: csv::Error| corrupt(format!("the table cannot be parsed: {error}"));
    let mut reader = csv::ReaderBuilder::new()
        .flexible(true)
        .delimiter(header.separator)
        .from_reader(header.table.as_bytes());

    let mut columns = vec![csv::StringRecord::new(); positions.len()];
    let mut lines = Vec::new();
    let mut row = csv::StringRecord::new();
    let mut last_start = 0;
    while reader.read_record(&mut row).map_err(broken)? {
        let position = row.position().expect("a row that was read has a position");
        last_start = position.byte() as usize;
        let blank_lines =
            header.table[last_start..].bytes().take_while(|&byte| byte == b'\n').count();
        lines.push(header.line - 1 + position.line() as usize + blank_lines);
        for (column, &at) in columns.iter_mut().zip(positions) {
            column.push_field(row.get(at).unwrap_or("").trim());
        }
    }

    // A quote that is never closed makes one cell of all the rows after it.
    let last_row = header.table[last_start..].trim();
    if let Some(line) = lines.last()
        && last_row.contains('\n')
        && last_row.matches('"').count() % 2 == 1
    {
        return Err(corrupt(format!("line {line} opens a quote that is never closed")));
    }
    Ok((columns, lines))
}

/// The rows as samples and events, whose times are still in the file's unit.
fn read_takes(cells: &Cells, findings: &mut Vec<Finding>) -> Result<Vec<Take>> {
    let layout = &cells.header.layout;
    let zero = layout.gaze_unit.map_or(Zero::Centre, Zero::from);
    let times = cells.numbers(layout.time, None)?;
    let mut left = cells.eye(0, times.len())?;
    let mut right = cells.eye(1, times.len())?;
    if let Some((heading, verdicts)) = layout.valid.map(|column| cells.verdicts(column)) {
        let lost = validity::lost(heading, &verdicts)?;
        for row in (0..times.len()).filter(|&row| lost[row]) {
            [left[row], right[row]] = [Eye::LOST; 2];
        }
    }
    if let Some((heading, verdicts)) = layout.unused_valid.map(|column| cells.verdicts(column)) {
        findings.extend(validity::unused(heading, &verdicts));
    }

    let sensor = cells.column(layout.sensor);
    let [event, value] = layout.event.map(|column| cells.column(column));

    let seen = |row: usize| [left[row], right[row]].iter().any(|eye| eye.pupil > 0.0);
    let untimed = (0..times.len()).filter(|&row| times[row].is_nan() && seen(row)).count();
    if untimed > 0 {
        findings.push(Finding::warning(
            "damaged_samples",
            format!("{untimed} samples have no time stamp, and are left out"),
        ));
    }

    let mut samples: Vec<InRow<Sample>> = Vec::new();
    let mut events = Vec::new();
    for (row, &time) in times.iter().enumerate().filter(|(_, time)| time.is_finite()) {
        let parts: Vec<&str> = [event, value]
            .iter()
            .flatten()
            .map(|column| column[row])
            .filter(|part| !text::is_blank(part))
            .collect();
        // Pro Lab gives events, and the mouse, rows of their own.
        let is_sample = match sensor {
            Some(sensor) => {
                sensor[row] == "Eye Tracker"
                    || seen(row)
                    || text::fold(sensor[row]) == "eye tracker"
            }
            None => parts.is_empty() || layout.format != "tobii_pro_lab",
        };
        if is_sample {
            let mut eyes = [left[row], right[row]];
            if layout.format == "eye_table" {
                eyes = Eye::sharing(left[row].gaze, eyes.map(|eye| eye.pupil));
            }
            samples.push((row, Sample::new(time, eyes, zero)));
        }
        if !parts.is_empty() {
            let description = parts.join(" ");
            events.push((row, Event { onset_s: time, duration_s: 0.0, description }));
        }
    }

    if samples.len() < 2 {
        return Err(Error::input("empty", "the file holds fewer than two gaze samples"));
    }
    let named = takes::by_name(cells.column(layout.recording).unwrap_or_default());
    let take_of_row = takes::by_time(&times, &samples, &named);
    takes::arranged(samples, events, &take_of_row, findings)
}

fn track(cells: &Cells, mut findings: Vec<Finding>) -> Result<Track> {
    let layout = &cells.header.layout;
    cells.refuse_several_people()?;
    let mut takes = read_takes(cells, &mut findings)?;
    for take in &mut takes {
        restamp(&mut take.samples, &mut findings);
    }
    findings.dedup();

    // Trackers run at 10 to 4,000 Hz, so only one unit of time fits.
    let times = takes.iter().flat_map(|take| &take.samples).map(|sample| sample.time_s);
    let count = times.clone().count();
    let step = usual_step(times.clone());
    let repeats =
        times.clone().zip(times.skip(1)).filter(|(before, after)| before == after).count();
    let per_second =
        PER_SECOND.into_iter().find(|per_second| (9.5..4100.0).contains(&(per_second / step)));
    let Some(per_second) = per_second else {
        return Err(corrupt("the time stamps fit no sampling rate from 10 to 4,000 Hz"));
    };

    let mut blocks = Vec::new();
    let mut events = Vec::new();
    for mut take in takes {
        take.retime(|time| time / per_second);
        blocks.extend(Track::blocks(take.samples));
        events.extend(take.events);
    }

    // The rate is rounded only if that moves the last sample by less than a quarter of a step, or
    // less than stamps that several samples share can tell.
    let measured_hz = per_second / step;
    let drift_samples = |rate_hz: f64| (rate_hz / measured_hz - 1.0).abs() * count as f64;
    let whole_hz = measured_hz.round();
    let rounded_hz = if 4 * repeats > count {
        let tens_hz = (measured_hz / 10.0).round() * 10.0;
        [tens_hz, whole_hz].into_iter().find(|&rate_hz| drift_samples(rate_hz) < 2.0)
    } else {
        (drift_samples(whole_hz) < 0.25).then_some(whole_hz)
    };

    let size_px = layout.resolution.and_then(|[width, height]| {
        Some([text::number(cells.first(width)?)?, text::number(cells.first(height)?)?])
    });
    let start_time = layout.start_time.and_then(|column| cells.first(column));
    Ok(Track {
        format: layout.format,
        rate_hz: rounded_hz.unwrap_or(measured_hz),
        pupil_unit: if layout.format == "eye_table" { "as recorded" } else { "mm" },
        gaze_unit: layout.gaze_unit.unwrap_or(GazeUnit::Deg),
        blocks,
        events,
        findings,
        clock_zero: start_time.and_then(|time| {
            chrono::NaiveTime::parse_from_str(&time.replace(',', "."), "%H:%M:%S%.f").ok()
        }),
        screen: Screen { size_px, ..Screen::default() },
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_within, columns, open_text};

    const EXPECTED: [&str; 4] = ["3.5 - - 3.25", "3 3 - -", "100 110 - 130", "200 210 - 230"];

    #[test]
    fn pro_lab_exports_agree_whatever_their_units_marks_and_order() {
        let plain = "Recording timestamp\tSensor\tEvent\tGaze point X\tGaze point Y\t\
                     Pupil diameter left\tPupil diameter right\n\
                     1000\tEye Tracker\t\t100\t200\t3.5\t3\n\
                     1004\tEye Tracker\t\t110\t210\t-1\t3\n\
                     1006\t\tgo\t\t\t\t\n\
                     1008\tEye Tracker\t\t\t\t0\t.\n\
                     1012\tEye Tracker\t\t130\t230\t3.25\t\n";
        let other = "Export of study 4\r\n\
                     Recording timestamp [μs];Event;Gaze point X [DACS px];Gaze point Y [DACS px];\
                     Pupil diameter left [mm];Pupil diameter right [mm]\r\n\
                     1006000;go;;;;\r\n1004000;;110;210;;3,0\r\n1000000;;100;200;3,5;3,0\r\n\r\n\
                     1012000;;130;230;3,25;-1\r\n1008000;;;;;\r\n";
        for content in [plain, other] {
            let recording = open_text("a.tsv", content).unwrap();
            assert_eq!(columns(&recording), EXPECTED);
            assert_eq!(recording.channels[0].rate_hz, 250.0);
            assert_eq!(recording.events.len(), 1);
            assert_within(&[recording.events[0].onset_s], &[0.006], 1e-9);
        }
    }

    #[test]
    fn a_column_map_reads_any_table_and_a_lost_row_stays_missing() {
        let content = "t,pl,pr,x,y\n0.00,3.5,3,100,200\n0.01,NaN,3,110,210\n\
                       0.03,3.25,0,130,230\n0.04,1,1,1,1\n";
        let map = serde_json::json!({
            "time": "T", "pupil_left": "pl", "pupil_right": "pr",
            "gaze_x": "x", "gaze_y": "y", "gaze_unit": "px",
        });
        let hints = Hints { columns: serde_json::from_value(map).unwrap(), ..Hints::default() };
        let recording = read(Arc::new(bytes::Bytes::from(content)), &hints).unwrap();
        assert_eq!(columns(&recording), EXPECTED.map(|column| format!("{column} 1")));
        assert!(open_text("a.csv", content).err().unwrap().to_string().contains("`columns`"));
    }

    #[test]
    fn sdk_pairs_are_split_and_both_eyes_averaged() {
        let content = "device_time_stamp,left_gaze_point_on_display_area,\
                       right_gaze_point_on_display_area,left_pupil_diameter\n\
                       0,\"(0.25, 0.5)\",\"(0.75, 0.5)\",3\n\
                       4000,\"(nan, nan)\",\"(0.75, 0.25)\",nan\n";
        assert_eq!(
            columns(&open_text("a.csv", content).unwrap()),
            ["3 -", "- -", "0.5 0.75", "0.5 0.25"]
        );
    }

    #[test]
    fn text_among_the_numbers_is_an_error_with_its_line() {
        let error = open_text("a.tsv", "Time\tLPupilDm\n0\t3\n4\tthree\n").err().unwrap();
        assert_eq!(error.to_string(), "line 3: the value under `LPupilDm` is not a number");
        let error = open_text("a.tsv", "Time\tLPupilDm\n0\t3\n\n4\tthree\n").err().unwrap();
        assert_eq!(error.to_string(), "line 4: the value under `LPupilDm` is not a number");
    }

    #[test]
    fn an_open_quote_does_not_swallow_the_rest_of_the_file() {
        let error =
            open_text("a.tsv", "Time\tLPupilDm\tNote\n0\t3\t\n4\t3\t\n8\t3\t\"look\n12\t3\t\n")
                .err()
                .unwrap();
        assert_eq!(error.to_string(), "line 4 opens a quote that is never closed");
    }
}
