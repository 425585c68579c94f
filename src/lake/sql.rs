//! Read-only SQL over a lake.
//!
//! Each query gets a session of its own, which sees the tables as they are or as they were at some
//! time. It runs on the lake's cluster if there is one that can run it, and else in this process.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use chrono::{DateTime, Utc};
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::plan_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::file_format::parquet::transform_schema_to_view;
use datafusion::datasource::source_as_provider;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::context::{SQLOptions, SessionConfig, SessionContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::DFParser;
use deltalake_core::table::state::DeltaTableState;
use futures::StreamExt;

use super::before_join::SumBeforeJoin;
use super::snapshot::{File, Files, Snapshot};
use super::store::Store;
use super::table::When;
use super::{Lake, block_on, table};
use crate::base::error::{Error, Result, Within, suggest};

/// The rows of a query, a batch at a time.
pub struct Answer(SendableRecordBatchStream);

impl Answer {
    pub fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    /// Writes the rows as a JSON array of objects, and hands `put` the text so far after each
    /// batch.
    pub fn write_json(self, mut put: impl FnMut(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        let mut writer = arrow::json::WriterBuilder::new()
            .with_explicit_nulls(true)
            .build::<_, arrow::json::writer::JsonArray>(Vec::new());

        for batch in self {
            writer.write(&batch?)?;
            put(writer.get_mut())?;
        }

        writer.finish()?;
        writer.get_mut().push(b'\n');
        put(writer.get_mut())
    }

    pub fn into_json(self) -> Result<Vec<serde_json::Value>> {
        let mut text = Vec::new();
        self.write_json(|more| {
            text.append(more);
            Ok(())
        })?;
        Ok(serde_json::from_slice(&text)?)
    }
}

impl Iterator for Answer {
    type Item = Result<arrow::array::RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(block_on(self.0.next())?.map_err(Error::from))
    }
}

/// Runs one statement, on the tables as they are or as they were at `as_of`. With one partition,
/// sums are taken in the same order every time.
pub fn query(
    lake: &Lake,
    sql: &str,
    as_of: Option<DateTime<Utc>>,
    partitions: usize,
) -> Result<Answer> {
    let context = session(lake, as_of, partitions)?;

    block_on(async {
        let planned = context.state().create_logical_plan(sql).await;
        let plan = planned.map_err(|error| with_suggestion(&context, sql, error))?;
        check_read_only(&plan)?;

        let batches = match &lake.cluster {
            Some(cluster) if can_travel(&plan)? => cluster.query(plan, partitions).await?,
            _ => context.execute_logical_plan(plan).await?.execute_stream().await?,
        };
        Ok(Answer(batches))
    })
}

/// A session whose default schema holds the lake's tables.
fn session(lake: &Lake, as_of: Option<DateTime<Utc>>, partitions: usize) -> Result<SessionContext> {
    // Ballista would send a string view's whole buffer with every piece of it.
    let string_views = lake.cluster.is_none();
    let config = SessionConfig::new()
        .with_information_schema(true)
        .with_target_partitions(partitions)
        .set_bool("datafusion.sql_parser.map_string_types_to_utf8view", string_views);
    let context = SessionContext::new_with_config(config);
    context.add_optimizer_rule(Arc::new(SumBeforeJoin));
    context.register_object_store(&lake.store.url, lake.store.objects.clone());

    let names = lake.table_names()?;
    let tables = Tables { store: lake.store.clone(), names, as_of, string_views };
    let catalog = context.catalog("datafusion").expect("the default catalog exists");
    catalog.register_schema("public", Arc::new(tables))?;
    Ok(context)
}

fn check_read_only(plan: &LogicalPlan) -> Result<()> {
    let read_only =
        SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    read_only
        .verify_plan(plan)
        .map_err(|_| Error::failed("SQL here is read-only; a `sql` stage stores a query's result"))
}

/// Whether a plan reads the lake's tables and nothing else. Ballista cannot run a table function,
/// the information schema or a recursive query.
fn can_travel(plan: &LogicalPlan) -> Result<bool> {
    let mut reads_lake = false;
    let mut must_stay = false;
    plan.apply_with_subqueries(|node| {
        match node {
            LogicalPlan::TableScan(scan) if source_as_provider(&scan.source)?.is::<Snapshot>() => {
                reads_lake = true;
            }
            LogicalPlan::TableScan(_)
            | LogicalPlan::RecursiveQuery(_)
            | LogicalPlan::Explain(_)
            | LogicalPlan::Analyze(_) => must_stay = true,
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;

    Ok(reads_lake && !must_stay)
}

/// Adds a suggestion to the error about an unknown table.
fn with_suggestion(context: &SessionContext, sql: &str, error: DataFusionError) -> Error {
    let schema = context.catalog("datafusion").and_then(|catalog| catalog.schema("public"));
    let mut known = schema.map(|schema| schema.table_names()).unwrap_or_default();

    let message = error.to_string();
    let is_unknown = |name: &String| message.contains(&format!(".{name}' not found"));
    let Some(name) = tables_in(sql).unwrap_or_default().into_iter().find(is_unknown) else {
        return error.into();
    };

    // A dropped table still has its folder.
    known.retain(|other| *other != name);
    Error::failed(format!("the lake has no table `{name}`{}", suggest(&name, &known)))
}

/// The tables that one statement reads.
pub fn tables_in(sql: &str) -> Result<Vec<String>> {
    let statements = DFParser::parse_sql(sql)?;
    if statements.len() != 1 {
        return Err(Error::failed("expected exactly one SQL statement"));
    }
    let (tables, _) = datafusion::sql::resolve::resolve_table_references(&statements[0], true)?;

    // A table function is listed as if it were a table.
    let functions = ["generate_series", "range", "unnest"];
    let ours = tables.iter().filter(|table| {
        table.schema().is_none_or(|schema| schema == "public")
            && !functions.contains(&table.table())
    });
    Ok(ours.map(|table| table.table().to_owned()).collect())
}

/// Reads a table's log only when a query names it.
#[derive(Debug)]
struct Tables {
    store: Store,
    names: Vec<String>,
    as_of: Option<DateTime<Utc>>,
    string_views: bool,
}

impl Tables {
    /// A table's files in the order of their units, so that a scan's order is the same every time.
    fn files(&self, name: &str, state: &DeltaTableState) -> PlanResult<Files> {
        if table::property(state, "delta.columnMapping.mode").is_some_and(|mode| mode != "none") {
            return plan_err!(
                "table `{name}` has column mapping from another program, which neurolake does \
                 not read"
            );
        }

        let mut keyed_files = Vec::new();
        let mut rows = 0;
        for view in state.log_data() {
            if view.deletion_vector_descriptor().is_some() {
                return plan_err!(
                    "table `{name}` has deletion vectors from another program, which neurolake \
                     does not read"
                );
            }

            rows += view.num_records().unwrap_or(0);
            let file = File {
                path: self.store.key(&format!("{name}/{}", view.path()))?.into(),
                size: view.size() as u64,
                partition: view.partition_values_map(),
            };
            keyed_files.push((table::first_key(&view), file));
        }
        keyed_files.sort_by(|(a, _), (b, _)| a.cmp(b));

        Ok(Files {
            store: self.store.url[..url::Position::BeforePath].to_owned(),
            files: keyed_files.into_iter().map(|(_, file)| file).collect(),
            partition_columns: state.metadata().partition_columns().to_vec(),
            rows,
        })
    }
}

#[async_trait]
impl SchemaProvider for Tables {
    fn table_names(&self) -> Vec<String> {
        self.names.clone()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.names.iter().any(|known| known == name)
    }

    async fn table(&self, name: &str) -> PlanResult<Option<Arc<dyn TableProvider>>> {
        if !self.table_exist(name) {
            return Ok(None);
        }

        let when = self.as_of.map_or(When::Now, When::Time);
        let delta = table::load(&self.store, name, when).await.within(format!("table `{name}`"))?;
        let Some(state) = delta.state.filter(|state| !table::is_dropped(state)) else {
            return Ok(None);
        };

        let files = self.files(name, &state)?;
        let mut schema = state.snapshot().arrow_schema();
        if self.string_views {
            schema = Arc::new(transform_schema_to_view(&schema));
        }
        Ok(Some(Arc::new(Snapshot { schema, files })))
    }
}
