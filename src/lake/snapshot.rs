//! A table for SQL: a Parquet scan of the files in its Delta snapshot. Unlike Delta's own scan, it
//! can be sent to a cluster.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::datasource::TableType;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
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
    /// Each file's path there, and its size.
    pub paths: Vec<(String, u64)>,
    pub rows: usize,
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
        let mut files = Vec::new();
        for (path, size) in &self.files.paths {
            // The constructor would escape the path a second time.
            let mut file = PartitionedFile::new("", *size);
            file.object_meta.location = object_store::path::Path::parse(path)?;
            files.push(file);
        }

        // A table without files still gets one partition, which is empty.
        let mut groups = FileGroup::new(files).split_files(state.config().target_partitions());
        if groups.is_empty() {
            groups.push(FileGroup::default());
        }

        let store = ObjectStoreUrl::parse(&self.files.store)?;
        let source = ParquetSource::new(self.schema.clone())
            .with_table_parquet_options(state.table_options().parquet.clone());
        let statistics = Statistics::new_unknown(&self.schema)
            .with_num_rows(Precision::Inexact(self.files.rows));

        let scan = FileScanConfigBuilder::new(store, Arc::new(source))
            .with_file_groups(groups)
            .with_statistics(statistics)
            .with_projection_indices(projection.cloned())?
            .with_limit(limit);
        Ok(DataSourceExec::from_data_source(scan.build()))
    }
}
