//! Read-only SQL over a lake.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use chrono::{DateTime, Utc};
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::plan_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::file_format::parquet::transform_schema_to_view;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result as PlanResult;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::context::{SQLOptions, SessionConfig, SessionContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::DFParser;
use futures::StreamExt;

use super::snapshot::{Files, Snapshot};
use super::store::Store;
use super::{Lake, block_on, table};
use crate::base::error::{Error, Result, Within, suggest};

/// The rows of a query, a batch at a time.
pub struct Answer(SendableRecordBatchStream);

impl Answer {
    pub fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    /// Writes the rows as a JSON array of objects, and hands `put` the text so far after each batch.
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
    // Ballista would send a string view's whole buffer with every piece of it.
    let views = lake.cluster.is_none();
    let config =
        SessionConfig::new().with_information_schema(true).with_target_partitions(partitions);
    let context = SessionContext::new_with_config(
        config.set_bool("datafusion.sql_parser.map_string_types_to_utf8view", views),
    );
    context.register_object_store(&lake.store.url, lake.store.objects.clone());
    let tables = Tables { store: lake.store.clone(), names: lake.table_names()?, as_of, views };
    context
        .catalog("datafusion")
        .expect("the default catalog exists")
        .register_schema("public", Arc::new(tables))?;
    block_on(async {
        let plan = context
            .state()
            .create_logical_plan(sql)
            .await
            .map_err(|error| explain(&context, sql, error))?;
        let read_only = SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false);
        read_only.verify_plan(&plan).map_err(|_| {
            Error::failed("SQL here is read-only; a `sql` stage stores a query's result")
        })?;
        Ok(Answer(match &lake.cluster {
            Some(cluster) if can_travel(&plan)? => cluster.query(plan, partitions).await?,
            _ => context.execute_logical_plan(plan).await?.execute_stream().await?,
        }))
    })
}

/// Whether a plan reads the lake's tables and nothing else. Ballista cannot run a table function,
/// the information schema or a recursive query.
fn can_travel(plan: &LogicalPlan) -> Result<bool> {
    let (mut ours, mut other) = (false, false);
    plan.apply_with_subqueries(|node| {
        match node {
            LogicalPlan::TableScan(scan) if source_as_provider(&scan.source)?.is::<Snapshot>() => {
                ours = true
            }
            LogicalPlan::TableScan(_)
            | LogicalPlan::RecursiveQuery(_)
            | LogicalPlan::Explain(_)
            | LogicalPlan::Analyze(_) => other = true,
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(ours && !other)
}

/// Adds a suggestion to the error about an unknown table.
fn explain(
    context: &SessionContext,
    sql: &str,
    error: datafusion::error::DataFusionError,
) -> Error {
    let known = context
        .catalog("datafusion")
        .and_then(|catalog| catalog.schema("public"))
        .map(|schema| schema.table_names())
        .unwrap_or_default();
    let unknown = tables_in(sql).unwrap_or_default().into_iter().find(|name| !known.contains(name));
    match unknown.filter(|_| error.to_string().contains("not found")) {
        Some(name) => {
            Error::failed(format!("the lake has no table `{name}`{}", suggest(&name, &known)))
        }
        None => error.into(),
    }
}

/// The tables that one statement reads.
pub fn tables_in(sql: &str) -> Result<Vec<String>> {
    let statements = DFParser::parse_sql(sql)?;
    let (Some(statement), 1) = (statements.front(), statements.len()) else {
        return Err(Error::failed("expected exactly one SQL statement"));
    };
    let (tables, _) = datafusion::sql::resolve::resolve_table_references(statement, true)?;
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
    views: bool,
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
        let delta =
            table::load(&self.store, name, self.as_of).await.within(format!("table `{name}`"))?;
        let Some(state) = delta.state else { return Ok(None) };
        let (mut files, mut rows) = (Vec::new(), 0);
        for view in state.log_data() {
            if view.deletion_vector_descriptor().is_some() {
                return plan_err!(
                    "table `{name}` has deletion vectors from another program, which neurolake does not read"
                );
            }
            rows += view.num_records().unwrap_or(0);
            let path = self.store.key(&format!("{name}/{}", view.path()))?;
            files.push((table::first_key(&view), (path.into(), view.size() as u64)));
        }
        files.sort_by(|a, b| a.0.cmp(&b.0));
        let (store, schema) = (
            self.store.url[..url::Position::BeforePath].to_owned(),
            state.snapshot().arrow_schema(),
        );
        Ok(Some(Arc::new(Snapshot {
            schema: if self.views { Arc::new(transform_schema_to_view(&schema)) } else { schema },
            files: Files { store, paths: files.into_iter().map(|(_, file)| file).collect(), rows },
        })))
    }
}
