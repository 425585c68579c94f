//! `kind: sql`: a query's result, stored as a table.
//!
//! The table is one unit. It is computed again when the query changes, or any table that it reads.

use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::windows::{Windows, coverage};
use crate::base::error::{Error, Result, Within, suggest};
use crate::base::settings::{Check, Invalid, require};
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::target::{SettingsHash, Target, Units};
use crate::lake::rows::element;
use crate::lake::schema::{self, FIXED};
use crate::lake::{sql, table};

const ALGORITHM: u32 = 1;
/// These are written when a run ends.
const UNFINISHED: [&str; 3] = [schema::PROBLEMS, schema::ALIGNMENTS, schema::RUNS];

/// Stores the result of a query. No model can read it, since a query may mix the people of a split.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sql {
    /// One `SELECT`, in DataFusion's SQL, over the lake's tables and other stages'.
    pub query: String,
}

/// The nearest type that Delta has.
fn delta_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Null | DataType::Utf8View | DataType::LargeUtf8 => DataType::Utf8,
        DataType::UInt8 | DataType::UInt16 | DataType::UInt32 | DataType::UInt64 => DataType::Int64,
        DataType::Timestamp(..) => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        DataType::Dictionary(_, values) => delta_type(values),
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            DataType::List(element(delta_type(item.data_type())))
        }
        other => other.clone(),
    }
}

/// The schema under which a query's answer is stored.
fn stored_schema(answer: &Schema) -> Result<SchemaRef> {
    let mut fields: Vec<Field> = Vec::new();
    for field in answer.fields() {
        let name = field.name();
        if fields.iter().any(|earlier| earlier.name().eq_ignore_ascii_case(name)) {
            let message = format!("the query has two columns named `{name}`; rename one with AS");
            return Err(Error::failed(message));
        }
        fields.push(Field::new(name, delta_type(field.data_type()), true));
    }

    table::storable(&Schema::new(fields))
        .within("a Delta table cannot hold a column of this query; CAST it")
}

fn is_coverage_of(graph: &Graph, name: &str, table: &str) -> bool {
    graph.stages[name].is::<Windows>() && coverage::table_name(name, graph) == table
}

/// What a table's rows follow from. A table of coverage is written only when it is needed, from its
/// stage's windows and the recordings.
fn planned(table: &str, Context { tables, graph, .. }: &Context) -> Units {
    match graph.stages.keys().find(|name| is_coverage_of(graph, name, table)) {
        Some(windows) => tables.planned_together(windows, &[schema::RECORDINGS.to_owned()]),
        None => tables.planned(table),
    }
}

/// Whether the stage `name` writes to `table`.
fn writes(graph: &Graph, name: &str, table: &str) -> bool {
    let stage = &graph.stages[name];
    match table {
        schema::MODELS | schema::TRAINING_LOG => stage.is_fitted(),
        schema::PREDICTIONS | schema::SUBJECT_PREDICTIONS | schema::METRICS => {
            stage.output() == Output::Predictions
        }
        _ if is_coverage_of(graph, name, table) => true,
        _ => name == table || stage.side_tables(name, graph).iter().any(|side| side == table),
    }
}

/// Every table that the lake has after a run.
fn known_tables(graph: &Graph) -> Vec<String> {
    let with_table = graph.stages.iter().filter(|(_, stage)| stage.has_table());
    let mut known: Vec<String> = with_table.map(|(name, _)| name.clone()).collect();
    known.extend(graph.side_tables().map(|(table, _)| table));
    known.extend(coverage::tables(graph));
    known.extend(FIXED.iter().map(|&table| table.to_owned()));
    known
}

impl Sql {
    /// The tables that the query reads; none if it cannot be parsed, which `check` reports.
    fn tables(&self) -> Vec<String> {
        sql::tables_in(&self.query).unwrap_or_default()
    }
}

impl Kind for Sql {
    fn inputs(&self, graph: &Graph) -> Vec<String> {
        let read = self.tables();
        let is_input = |name: &&String| read.iter().any(|table| writes(graph, name, table));
        graph.stages.keys().filter(is_input).cloned().collect()
    }

    fn check(&self, graph: &Graph) -> Check {
        let read = sql::tables_in(&self.query)
            .map_err(|error| Invalid { key: "query".to_owned(), message: error.to_string() })?;
        let known = known_tables(graph);

        for table in &read {
            let message = format!("there is no table `{table}`{}", suggest(table, &known));
            require(known.contains(table), "query", message)?;

            let message =
                format!("`{table}` is written when a run ends; query it with `neurolake sql`");
            require(!UNFINISHED.contains(&table.as_str()), "query", message)?;
        }
        Ok(())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let inputs: Vec<Units> =
            self.tables().iter().map(|table| planned(table, context)).collect();
        let fingerprint = SettingsHash::new(ALGORITHM, self).on(&inputs);
        Ok(vec![Target::whole(name, Units::from([(name.to_owned(), fingerprint)]))])
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let lake = &context.tables.lake;
        if let Some(cluster) = &lake.cluster {
            // This waits for a worker to join, and fails if none does.
            cluster.threads()?;
        }

        if coverage::tables(context.graph).any(|table| self.tables().contains(&table)) {
            coverage::record(context)?;
        }

        let answer = sql::query(lake, &self.query, None, 1)?;
        let schema = stored_schema(&answer.schema())?;

        let table = context.tables.get(name)?;
        let mut writer = table.borrow().writer(schema.clone())?;
        for batch in answer {
            writer.write(&batch?)?;
        }
        writer.end_unit(name, &targets[0].units[name], None);
        table.borrow_mut().replace(&schema, vec![writer.finish()?], &|_| true)
    }

    fn size(&self, _: &Context) -> String {
        format!("a query of {}", self.tables().join(", "))
    }
}
