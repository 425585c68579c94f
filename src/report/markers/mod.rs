//! Markers by group: for each `features` stage that pools or has a marker, every column's effect
//! size over all electrodes and at each.
//!
//! All tests on the page are corrected together, whichever stage they are of.

mod effect;
mod groups;
mod waves;

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use serde::Serialize;

use self::effect::{Effect, Group};
use self::groups::{Channels, Condition, Source, rows_in_groups};
use super::chart::Chart;
use super::scalp::{Map, Scale};
use crate::base::error::Result;
use crate::lake::Lake;
use crate::pipeline::outline::{Outline, StageOutline};
use crate::recording::positions::Montage;
use crate::stages::features::CONNECTIVITY;

/// A corrected p-value below this is a finding.
const LEVEL: f64 = 0.05;
/// The effect size at which a map's colours end. All share it, so that noise looks pale.
const FULL_COLOUR: f32 = 2.0;
/// A mean over channels that is below this share of the largest channel's size is only rounding.
const ROUNDING: f64 = 1e-4;
/// The most that a page draws. Its tables have every marker all the same.
const MAX_MAPS: usize = 150;
const MAX_WAVES: usize = 24;

/// Each pair counts for both its channels.
const LINKS: &str = "
    SELECT subject, task, event, band, channel_a AS channel, coherence, plv, wpli FROM {}
    UNION ALL
    SELECT subject, task, event, band, channel_b AS channel, coherence, plv, wpli FROM {}";

#[derive(Serialize)]
struct Marker {
    name: String,
    /// Of each person's mean over the channels, unless that is zero, as under an average reference.
    overall: Option<Effect>,
    /// The largest effect first; empty if there is only one channel.
    channels: Vec<(String, Effect)>,
    map: Option<Map>,
}

impl Marker {
    fn new(name: String, mut groups: Channels) -> Option<Self> {
        let mean = groups.shift_remove("")?;
        let size = |own: &[Group; 2]| {
            own.iter().map(|group| group.mean.powi(2) + group.variance).sum::<f64>().sqrt()
        };
        let cancels = groups.values().any(|own| size(&mean) < ROUNDING * size(own));
        let overall = if cancels { None } else { Some(Effect::new(mean)?) };
        if groups.len() == 1 {
            groups.clear();
        }

        let compared = groups.into_iter().filter_map(|(name, own)| Some((name, Effect::new(own)?)));
        let mut channels: Vec<(String, Effect)> = compared.collect();
        channels.sort_by(|(_, a), (_, b)| b.value.abs().total_cmp(&a.value.abs()));

        let is_compared = overall.is_some() || !channels.is_empty();
        is_compared.then_some(Self { name, overall, channels, map: None })
    }

    fn p_values(&mut self) -> impl Iterator<Item = &mut f64> {
        let at_channels = self.channels.iter_mut().map(|(_, effect)| &mut effect.p_value);
        at_channels.chain(self.overall.as_mut().map(|effect| &mut effect.p_value))
    }

    fn draw(&mut self, montage: &Montage) {
        let mut values = Vec::new();
        let mut findings = Vec::new();
        for (channel, effect) in &self.channels {
            let Some(position @ [right, front, up]) = montage.position(channel) else { continue };
            values.push((position, effect.value as f32));
            findings.extend((effect.p_value < LEVEL).then_some(position));

            // Seen from the left, an asymmetry has the other sign.
            if self.name.starts_with("asymmetry_") {
                values.push(([-right, front, up], -effect.value as f32));
            }
        }
        let map = Map::new(&self.name, values, Scale::UpTo(FULL_COLOUR));
        self.map = map.map(|map| map.with_rings(findings));
    }
}

#[derive(Serialize)]
struct Stage {
    name: String,
    /// Each condition's title and markers.
    conditions: Vec<(String, Vec<Marker>)>,
    waves: Vec<Chart>,
    waves_left_out: usize,
}

#[derive(Serialize)]
pub struct Summary {
    stages: Vec<Stage>,
    tests: usize,
    maps_left_out: usize,
    level: f64,
    full_colour: f32,
}

/// `None` unless the stage's table is there, and pools or has a marker. `rows` is read for a table.
fn stage(
    lake: &Lake,
    outline: &StageOutline,
    groups: &[String],
    rows: &str,
) -> Result<Option<Stage>> {
    let name = &outline.name;
    if lake.store.lacks_folder(name) {
        return Ok(None);
    }
    let Some(schema) = lake.table(name)?.schema() else { return Ok(None) };
    let has = |column: &str| schema.column_with_name(column).is_some();
    if !has("null_reason") {
        return Ok(None);
    }

    let floats = schema.fields().iter().filter(|field| *field.data_type() == DataType::Float32);
    let no_event = if has("event") { "" } else { ", '' AS event" };
    let own = Source {
        table: name.clone(),
        query: format!("SELECT *, CAST(NULL AS VARCHAR) AS band{no_event} FROM {rows}"),
        markers: floats.map(|field| field.name().clone()).collect(),
    };
    let mut waves = if has("erp_wave") { waves::charts(lake, &own, groups)? } else { Vec::new() };
    let waves_left_out = waves.len().saturating_sub(MAX_WAVES);
    waves.truncate(MAX_WAVES);

    let mut sources = vec![own];
    if outline.settings["compute"].as_array().is_some_and(|all| all.contains(&CONNECTIVITY.into()))
    {
        let markers = ["coherence", "plv", "wpli"].map(str::to_owned).into();
        sources.push(Source {
            table: format!("{name}_{CONNECTIVITY}"),
            query: LINKS.replace("{}", rows),
            markers,
        });
    }

    let mut conditions: BTreeMap<Condition, Vec<Marker>> = BTreeMap::new();
    for source in sources.iter().filter(|source| groups.len() == 2 && !source.markers.is_empty()) {
        for ((condition, name), channels) in source.groups(lake)? {
            if let Some(marker) = Marker::new(name, channels) {
                conditions.entry(condition).or_default().push(marker);
            }
        }
    }

    let conditions = conditions.into_iter().map(|(key, markers)| (key.title(), markers)).collect();
    Ok(Some(Stage { name: name.clone(), conditions, waves, waves_left_out }))
}

/// `None` if no stage has markers. `groups` has the name of each label.
pub fn summary(lake: &Lake, outline: &Outline, groups: &[String]) -> Result<Option<Summary>> {
    let rows = rows_in_groups(&outline.labels);
    let mut stages = Vec::new();
    for features in outline.stages_of_kind("features") {
        stages.extend(stage(lake, features, groups, &rows)?);
    }

    let conditions = stages.iter_mut().flat_map(|stage| &mut stage.conditions);
    let mut markers: Vec<&mut Marker> = conditions.flat_map(|(_, markers)| markers).collect();
    let p_values: Vec<&mut f64> = markers.iter_mut().flat_map(|marker| marker.p_values()).collect();
    let tests = p_values.len();
    effect::correct(p_values);

    markers.retain(|marker| !marker.channels.is_empty());
    let maps_left_out = markers.len().saturating_sub(MAX_MAPS);
    for marker in markers.into_iter().take(MAX_MAPS) {
        marker.draw(&outline.montage);
    }

    let summary = Summary { stages, tests, maps_left_out, level: LEVEL, full_colour: FULL_COLOUR };
    Ok((!summary.stages.is_empty()).then_some(summary))
}
