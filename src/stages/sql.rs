//! `kind: sql`: a query's result, stored as a table.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result, Within, suggest};
use crate::base::settings::{Check, Invalid, require};
use crate::engine::stage::{Context, Graph, Kind, Output, Stage};
use crate::engine::target::{SettingsHash, Target};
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

impl Sql {
    fn tables(&self) -> Vec<String> {
        sql::tables_in(&self.query).unwrap_or_default()
    }
}

impl Kind for Sql {
    fn inputs(&self, graph: &Graph) -> Vec<String> {
        let writes = |name: &str, stage: &Stage, table: &str| match table {
            schema::MODELS | schema::TRAINING_LOG => stage.is_fitted(),
            schema::PREDICTIONS | schema::SUBJECT_PREDICTIONS | schema::METRICS => {
                stage.output() == Output::Predictions
            }
            _ => {
                name == table
                    || graph.side_tables().any(|(side, owner)| side == table && owner == name)
            }
        };
        let read = self.tables();
        graph
            .stages
            .iter()
            .filter(|(name, stage)| read.iter().any(|table| writes(name, stage, table)))
            .map(|(name, _)| name.clone())
            .collect()
    }

    fn check(&self, graph: &Graph) -> Check {
        let read = sql::tables_in(&self.query)
            .map_err(|error| Invalid { key: "query".to_owned(), message: error.to_string() })?;
        let stages = graph.stages.iter().filter(|(_, stage)| stage.has_table());
        let sides: Vec<String> = graph.side_tables().map(|(table, _)| table).collect();
        let known: Vec<&str> = stages
            .map(|(name, _)| name)
            .chain(&sides)
            .map(String::as_str)
            .chain(FIXED.iter().copied())
            .collect();
        read.iter().try_for_each(|table| {
            require(
                known.contains(&table.as_str()),
                "query",
                format!("there is no table `{table}`{}", suggest(table, &known)),
            )?;
            require(
                !UNFINISHED.contains(&table.as_str()),
                "query",
                format!("`{table}` is written when a run ends; query it with `neurolake sql`"),
            )
        })
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let inputs: Vec<_> =
            self.tables().iter().map(|table| context.tables.planned(table)).collect();
        Ok(vec![Target::whole(
            name,
            [(name.to_owned(), SettingsHash::new(ALGORITHM, self).on(&inputs))].into(),
        )])
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        context.tables.lake.cluster.iter().try_for_each(|cluster| cluster.threads().map(drop))?;
        let answer = sql::query(&context.tables.lake, &self.query, None, 1)?;
        let fields: Vec<Field> = answer
            .schema()
            .fields()
            .iter()
            .map(|field| Field::new(field.name(), delta_type(field.data_type()), true))
            .collect();
        if let Some(at) = (1..fields.len()).find(|&at| {
            fields[..at].iter().any(|other| other.name().eq_ignore_ascii_case(fields[at].name()))
        }) {
            return Err(Error::failed(format!(
                "the query has two columns named `{}`; rename one with AS",
                fields[at].name()
            )));
        }
        let schema = table::storable(&Schema::new(fields))
            .within("a Delta table cannot hold a column of this query; CAST it")?;
        let table = context.tables.get(name)?;
        let mut writer = table.borrow().writer(Arc::clone(&schema))?;
        for batch in answer {
            writer.write(&batch?)?;
        }
        writer.end_unit(name, &targets[0].units[name], serde_json::Value::Null);
        table.borrow_mut().replace(&schema, vec![writer.finish()?], &|_| true)
    }

    fn size(&self, _: &Context) -> String {
        format!("a query of {}", self.tables().join(", "))
    }
}
