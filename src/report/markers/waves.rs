//! Each group's event-related wave: the mean over people of their own averages.

use std::collections::BTreeMap;

use serde_json::Value;

use super::groups::{Condition, PEOPLE, Source, literal, text};
use crate::base::error::Result;
use crate::dsp::gaps::interpolate;
use crate::dsp::stats::Moments;
use crate::lake::Lake;
use crate::report::chart::{Chart, Series, Style};
use crate::report::query::rows;

/// Where components are usually read. The data do not choose, so that no picture flatters them.
const MIDLINE: [&str; 3] = ["Fz", "Cz", "Pz"];

/// One recording's average.
struct Wave {
    start_s: f64,
    rate_hz: f64,
    values: Vec<f32>,
}

impl Wave {
    fn of(row: &Value) -> Option<Self> {
        let values = row["erp_wave"].as_array()?.iter().map(|value| Some(value.as_f64()? as f32));
        Some(Self {
            start_s: row["erp_start_s"].as_f64()?,
            rate_hz: row["erp_rate_hz"].as_f64()?,
            values: values.collect::<Option<_>>()?,
        })
    }

    /// NaN outside the wave.
    fn at(&self, time_s: f64) -> f32 {
        let position = (time_s - self.start_s) * self.rate_hz;
        interpolate(&self.values, (position * 1e6).round() / 1e6)
    }
}

/// Each person's waves.
type People = BTreeMap<String, Vec<Wave>>;

/// A group's mean in a band of one standard error, at the times of its first wave.
fn lines(colour: usize, group: &str, people: &People) -> Vec<Series> {
    let Some(first) = people.values().flatten().next() else { return Vec::new() };

    let mut levels = Vec::new();
    for sample in 0..first.values.len() {
        let time_s = first.start_s + sample as f64 / first.rate_hz;
        let mut level = Moments::default();
        for waves in people.values() {
            level.add_one(
                waves.iter().map(|wave| wave.at(time_s)).sum::<f32>() / waves.len() as f32,
            );
        }
        levels.push((1e3 * time_s, level));
    }

    let curve = |errors: f64| {
        levels.iter().map(move |(time_ms, level)| {
            let error = level.sd() / (level.count as f64 - 1.0).max(1.0).sqrt();
            [*time_ms, level.mean() + errors * error]
        })
    };
    let band = curve(1.0).chain(curve(-1.0).rev()).collect();
    let name = format!("{group} ({})", people.len());
    vec![
        Series { name: String::new(), colour, style: Style::Band, points: band },
        Series { name, colour, style: Style::Plain, points: curve(0.0).collect() },
    ]
}

/// A chart for each condition at each midline electrode, or without any at the first three.
pub fn charts(lake: &Lake, source: &Source, names: &[String]) -> Result<Vec<Chart>> {
    let mut spellings = source.spellings(lake)?;
    if spellings.iter().any(|[_, usual]| MIDLINE.contains(&&**usual)) {
        spellings.retain(|[_, usual]| MIDLINE.contains(&&**usual));
    } else {
        spellings.truncate(MIDLINE.len());
    }

    let mut found: BTreeMap<_, BTreeMap<usize, People>> = BTreeMap::new();
    for [stored, usual] in &spellings {
        let query = format!(
            "SELECT coalesce(person, own.subject) AS person, label, task, event, erp_wave,
                    erp_start_s, erp_rate_hz
             FROM ({}) AS own LEFT JOIN {PEOPLE} AS people ON own.subject = people.subject
             WHERE channel = {} ORDER BY recording_id",
            source.query,
            literal(stored)
        );
        for row in rows(lake, &source.table, &query)? {
            let Some(wave) = Wave::of(&row) else { continue };
            let from_front = MIDLINE.iter().position(|name| name == usual);
            let groups = found.entry((Condition::of(&row), from_front, usual)).or_default();
            let group = row["label"].as_u64().map_or(names.len(), |label| label as usize);
            groups.entry(group).or_default().entry(text(&row, "person")).or_default().push(wave);
        }
    }

    let mut charts = Vec::new();
    for ((condition, _, electrode), groups) in found {
        let name = |group: usize| names.get(group).map_or("unlabelled", String::as_str);
        let lines = groups.iter().flat_map(|(&group, people)| lines(group, name(group), people));
        let title = format!("{} at {electrode}", condition.title());
        charts.push(Chart::new(&title, ["Time from the event (ms)", "µV"], lines.collect()));
    }
    Ok(charts)
}
