//! Each marker's mean and spread in the two groups, from SQL. A person counts once, with the mean
//! of their rows.

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::Value;

use super::effect::Group;
use crate::base::error::Result;
use crate::catalog::labels::Labels;
use crate::eval::endpoint::LabelKind;
use crate::lake::Lake;
use crate::recording::electrodes;
use crate::report::query::rows;

/// Only `subjects` has a label, and its other columns could have any name.
pub const PEOPLE: &str = "(SELECT subject, person, label FROM subjects WHERE label IS NOT NULL)";

/// What to read in place of `{}`. Where each visit has a label, a person is in the group of their
/// last, and their visits that may be of another group, or of none, are left out.
pub fn rows_in_groups(labels: &[Labels]) -> String {
    let Some(labels) = labels.iter().find(|labels| labels.session.is_some()) else {
        return "{}".to_owned();
    };

    // The lake does not say where scores are split, but these are surely in the person's half.
    let extreme = "CASE label WHEN 1 THEN max(target_value) OVER (PARTITION BY person)
                   ELSE min(target_value) OVER (PARTITION BY person) END";
    let wanted = if labels.target == LabelKind::Score { extreme } else { "label" };
    format!(
        "(SELECT * FROM {{}} WHERE recording_id IN (
            SELECT recording_id
            FROM (SELECT recording_id, target_value, {wanted} AS wanted,
                         count(target_value) OVER (PARTITION BY person) AS labelled
                  FROM recordings LEFT JOIN {PEOPLE} AS people USING (subject)) AS visits
            WHERE labelled = 0 OR target_value = wanted)) AS kept"
    )
}

/// A table as a query with the columns `subject`, `task`, `event`, `band` and `channel`.
pub struct Source {
    pub table: String,
    pub query: String,
    pub markers: Vec<String>,
}

/// A task and a kind of event, either of which may be empty.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Condition(pub String, pub String);

impl Condition {
    pub fn of(row: &Value) -> Self {
        Self(text(row, "task"), text(row, "event"))
    }

    pub fn title(&self) -> String {
        let parts = [&*self.0, &*self.1].into_iter().filter(|part| !part.is_empty());
        parts.collect::<Vec<_>>().join(", ")
    }
}

/// The negative and the positive group at each channel. Under the empty name is the mean over all.
pub type Channels = IndexMap<String, [Group; 2]>;

pub fn text(row: &Value, column: &str) -> String {
    row[column].as_str().unwrap_or_default().to_owned()
}

/// A `{}` in the text is taken apart, or it would stand for the table.
pub fn literal(text: &str) -> String {
    format!("('{}')", text.replace('\'', "''").replace("{}", "{' || '}"))
}

impl Source {
    /// Each channel's name as it is stored, and in its electrode's usual spelling.
    pub fn spellings(&self, lake: &Lake) -> Result<Vec<[String; 2]>> {
        let query = format!("SELECT DISTINCT channel FROM ({}) ORDER BY 1", self.query);
        let stored = rows(lake, &self.table, &query)?.into_iter().map(|row| text(&row, "channel"));
        Ok(stored.map(|name| [name.clone(), electrodes::display(&name)]).collect())
    }

    /// `channel` is an expression that names the rows that go together.
    fn summarise(&self, lake: &Lake, channel: &str) -> Result<Vec<Value>> {
        let mut of_person = String::new();
        let mut of_group = String::new();
        for (at, marker) in self.markers.iter().enumerate() {
            of_person += &format!(", avg(\"{}\") AS m{at}", marker.replace('"', "\"\""));
            of_group +=
                &format!(", count(m{at}) AS n{at}, avg(m{at}) AS mean{at}, var(m{at}) AS var{at}");
        }

        let keys = "task, event, band, place, label";
        let query = format!(
            "SELECT {keys}{of_group}
             FROM (SELECT {keys}{of_person}
                   FROM (SELECT *, {channel} AS place FROM ({})) AS own
                   JOIN {PEOPLE} AS people USING (subject)
                   GROUP BY {keys}, person)
             GROUP BY {keys} ORDER BY {keys}",
            self.query
        );
        rows(lake, &self.table, &query)
    }

    /// By condition and marker, the markers in the order of their columns.
    pub fn groups(&self, lake: &Lake) -> Result<IndexMap<(Condition, String), Channels>> {
        let spellings = self.spellings(lake)?;
        if spellings.is_empty() {
            return Ok(IndexMap::new());
        }

        let case = |[stored, usual]: &[String; 2]| {
            format!("WHEN {} THEN {} ", literal(stored), literal(usual))
        };
        let cases: String = spellings.iter().map(case).collect();
        let mut summaries = self.summarise(lake, "''")?;
        summaries.extend(self.summarise(lake, &format!("CASE channel {cases}END"))?);

        let mut found: IndexMap<_, Channels> = IndexMap::new();
        for (at, marker) in self.markers.iter().enumerate() {
            for row in &summaries {
                let number = |name: &str| row[format!("{name}{at}")].as_f64();
                let Some(mean) = number("mean") else { continue };
                let people = number("n").unwrap_or_default();
                let group = Group { people, mean, variance: number("var").unwrap_or_default() };

                let name = match row["band"].as_str() {
                    Some(band) => format!("{marker}_{band}"),
                    None => marker.clone(),
                };
                let channels = found.entry((Condition::of(row), name)).or_default();
                channels.entry(text(row, "place")).or_default()[usize::from(row["label"] == 1)] =
                    group;
            }
        }
        Ok(found)
    }
}
