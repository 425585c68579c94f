//! A table for SQL: a Parquet scan of the files in its Delta snapshot. Unlike Delta's own scan, it
//! can be sent to a cluster.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{ScalarValue, Statistics};
use datafusion::datasource::TableType;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result as PlanResult;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use serde::{Deserialize, Serialize};

/// The data files of one version of a table.
#[derive(Debug, Serialize, Deserialize)]
pub struct Files {
    /// The address of the file system or bucket.
    pub store: String,
    pub files: Vec<File>,
    /// The columns whose values are in the log, and not in the files.
    pub partition_columns: Vec<String>,
    pub rows: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct File {
    /// In the file system or bucket.
    pub path: String,
    pub size: u64,
    /// The values of the partition columns, as text.
    pub partition: HashMap<String, Option<String>>,
}

impl File {
    fn to_scan(&self, partition_columns: &Fields) -> PlanResult<PartitionedFile> {
        // The constructor would escape the path a second time.
        let mut file = PartitionedFile::new("", self.size);
        file.object_meta.location = object_store::path::Path::parse(&self.path)?;

        for column in partition_columns {
            // Delta writes a null as no value or as an empty one.
            let text = self.partition.get(column.name()).cloned().flatten();
            let text = ScalarValue::Utf8(text.filter(|text| !text.is_empty()));
            file.partition_values.push(text.cast_to(column.data_type())?);
        }
        Ok(file)
    }
}

impl Snapshot {
    /// The columns as a scan has them: those in the files, and then the partition's.
    fn scanned_schema(&self) -> TableSchema {
        let is_partition = |field: &FieldRef| self.files.partition_columns.contains(field.name());
        let (partition, stored): (Vec<_>, Vec<_>) =
            self.schema.fields().iter().cloned().partition(is_partition);

        let stored = Schema::new_with_metadata(stored, self.schema.metadata().clone());
        TableSchema::builder(Arc::new(stored)).with_table_partition_cols(partition).build()
    }
}

#[derive(Debug)]
pub struct Snapshot {
    pub schema: SchemaRef,
    pub files: Files,
}

#[async_trait]
impl TableProvider for Snapshot {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let scanned = self.scanned_schema();
        let mut files = Vec::new();
        for file in &self.files.files {
            files.push(file.to_scan(scanned.table_partition_cols())?);
        }

        let mut columns = Vec::new();
        for at in projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect()) {
            columns.push(scanned.table_schema().index_of(self.schema.field(at).name())?);
        }

        // A table without files still gets one partition, which is empty.
        let mut groups = FileGroup::new(files).split_files(state.config().target_partitions());
        if groups.is_empty() {
            groups.push(FileGroup::default());
        }

        let store = ObjectStoreUrl::parse(&self.files.store)?;
        let statistics = Statistics::new_unknown(scanned.table_schema())
            .with_num_rows(Precision::Inexact(self.files.rows));
        let source = ParquetSource::new(scanned)
            .with_table_parquet_options(state.table_options().parquet.clone());

        let scan = FileScanConfigBuilder::new(store, Arc::new(source))
            .with_file_groups(groups)
            .with_statistics(statistics)
            .with_projection_indices(Some(columns))?
            .with_limit(limit);
        Ok(DataSourceExec::from_data_source(scan.build()))
    }
}
