//! Text with a row per channel, turned into text with a column per channel.

use std::borrow::Cow;

use crate::base::error::Result;
use crate::formats::binary::corrupt;
use crate::formats::signals::numbered;
use crate::formats::{grid, limits, text};

/// A shorter row is one sample of each channel, however few rows there are.
const MIN_SAMPLES: usize = 33;

fn is_numbers(cells: &[Cow<str>]) -> bool {
    2 * cells.iter().filter(|cell| text::number(cell).is_some()).count() > cells.len()
}

/// The heading of a row without a name, if it holds sample numbers or times.
fn axis(cells: &[Cow<str>]) -> Option<&'static str> {
    let values: Vec<f64> = cells.iter().map(|cell| text::number(cell)).collect::<Option<_>>()?;
    let steps = || values.array_windows().map(|[before, after]| after - before);
    if steps().all(|step| step == 1.0) {
        Some("index")
    } else {
        steps().all(|step| step > 0.0).then_some("time")
    }
}

/// The table the other way round, if it has no headings and more columns than rows. A row may begin
/// with its name, and the first may hold times. The lines above the table stay.
pub fn turned(content: &str) -> Result<Option<String>> {
    let filled = content.lines().filter(|line| !grid::is_remark(line));
    let lines: Vec<&str> = filled.take(limits::CHANNELS + 1).collect();
    let Some(last) = lines.last() else { return Ok(None) };

    let separator = grid::separator(last);
    let cells = |line| grid::cells(str::trim_end_matches(line, [' ', ',', ';', '\t']), separator);
    let width = cells(last).len();
    if width < MIN_SAMPLES || width <= lines.len() || lines.len() > limits::CHANNELS {
        return Ok(None);
    }

    let titles = lines.iter().take_while(|line| cells(line).len() < MIN_SAMPLES).count();
    let rows: Vec<Vec<Cow<str>>> = lines[titles..].iter().map(|line| cells(line)).collect();
    if !is_numbers(&rows[0]) {
        return Ok(None);
    }
    if rows.iter().any(|row| row.len() != width) {
        return Err(corrupt("it seems to have a row per channel, but its rows differ in length"));
    }

    // Under an empty corner, pandas numbers the rows.
    let is_name = |cell: &str| text::number(cell).is_none() && !text::is_blank(cell);
    let has_names = rows[0][0].is_empty() || rows.iter().any(|row| is_name(&row[0]));
    let first = usize::from(has_names);

    let mut headings = Vec::new();
    let axis = axis(&rows[0][first..]).filter(|_| rows.len() > 1);
    headings.extend(axis.map(str::to_owned));
    for (at, row) in rows[headings.len()..].iter().enumerate() {
        headings.push(if is_name(&row[0]) { row[0].to_string() } else { numbered(at) });
    }

    let above = content.lines().take_while(|line| !std::ptr::eq(*line, lines[titles]));
    let mut turned: String = above.flat_map(|line| [line, "\n"]).collect();
    turned += &headings.join("\t");
    for column in first..width {
        let frame: Vec<&str> = rows.iter().map(|row| row[column].as_ref()).collect();
        turned.push('\n');
        turned += &frame.join("\t");
    }
    turned.push('\n');
    Ok(Some(turned))
}
