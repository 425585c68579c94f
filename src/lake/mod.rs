//! The lake: Delta tables and weights under one folder or S3 prefix, and SQL over them.
//!
//! A [`Store`] holds bytes, a data [`file`](mod@file) holds the rows of some units, and a [`Table`]
//! commits such files. Opening a lake writes nothing, and a lake of a newer layout is refused.

mod before_join;
pub mod buckets;
mod durable;
pub mod file;
pub mod lock;
pub mod rows;
pub mod schema;
pub mod signals;
pub mod snapshot;
pub mod sql;
pub mod store;
pub mod table;

use std::sync::{Arc, LazyLock};

use arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use serde::{Deserialize, Serialize};

use self::lock::{Locks, Writer};
use self::store::Store;
use self::table::{Table, When};
use crate::base::error::{Error, Result, Within};

/// The newest layout that this release reads, and the one it writes.
const FORMAT_VERSION: u32 = 1;
/// The file that makes a location a lake.
const MARKER: &str = "_neurolake.json";
/// Holds the tables in which `score` prepares recordings for a model that a run has yet to replace.
/// It may be removed at any time.
pub const SCORING_FOLDER: &str = "_scoring";

#[derive(Serialize, Deserialize)]
struct Marker {
    format_version: u32,
}

static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(rayon::current_num_threads())
        .enable_all()
        .build()
        .expect("the system can start threads")
});

/// Waits for a future. The engine is synchronous; only stores, Delta and DataFusion are not.
pub fn block_on<F: Future>(future: F) -> F::Output {
    RUNTIME.block_on(future)
}

/// Other machines that share the lake, and run plans on request.
#[async_trait::async_trait]
pub trait Cluster: std::fmt::Debug + Send + Sync {
    /// How many partitions they run at a time; at least one.
    fn threads(&self) -> Result<usize>;

    /// The rows of a plan that may be run more than once.
    async fn collect(&self, plan: Arc<dyn ExecutionPlan>) -> Result<Vec<RecordBatch>>;

    async fn query(
        &self,
        plan: LogicalPlan,
        partitions: usize,
    ) -> Result<SendableRecordBatchStream>;
}

#[derive(Debug, Clone)]
pub struct Lake {
    pub store: Store,
    /// Where plans over the lake run, if not in this process.
    pub cluster: Option<Arc<dyn Cluster>>,
    exists: bool,
}

impl Lake {
    /// Opens a lake that need not exist yet. Nothing is written.
    pub fn open(location: &str) -> Result<Self> {
        let store = Store::open(location)?;

        // In a URL, the path's own `%` is written `%25`.
        let escape = regex::Regex::new("%25[[:xdigit:]]{2}");
        if escape.is_ok_and(|escape| escape.is_match(store.url.path())) {
            return Err(Error::usage(format!(
                "{store}: Delta would read a `%` and two hexadecimal digits in a lake's path as \
                 an escape; choose another"
            )));
        }

        let marker = store.get(MARKER).within(location)?;
        if let Some(bytes) = &marker {
            let Marker { format_version } =
                serde_json::from_slice(bytes).within(format!("{location}/{MARKER} is damaged"))?;
            if format_version > FORMAT_VERSION {
                return Err(Error::failed(format!(
                    "{location} has lake format version {format_version}, and this neurolake \
                     reads up to {FORMAT_VERSION}; upgrade neurolake"
                )));
            }
        }

        Ok(Self { store, cluster: None, exists: marker.is_some() })
    }

    pub fn open_existing(location: &str) -> Result<Self> {
        let lake = Self::open(location)?;
        if lake.exists {
            Ok(lake)
        } else {
            Err(Error::failed(format!("there is no lake at {location}; `neurolake run` makes one")))
        }
    }

    /// A lake that another machine may have made a moment ago.
    pub fn open_shared(location: &str) -> Result<Self> {
        Store::open(location)?.await_file(MARKER);
        Self::open_existing(location)
    }

    /// Waits for other writers, and creates the lake if need be.
    pub fn begin_writing(&mut self, writer: Writer) -> Result<Locks> {
        let locks = Locks::take(self.store.folder(), writer)?;

        if !self.exists {
            let marker = Marker { format_version: FORMAT_VERSION };
            self.store.put(MARKER, serde_json::to_vec(&marker)?)?;
            self.exists = true;
        }
        Ok(locks)
    }

    /// The latest version of a table, which need not exist yet.
    pub fn table(&self, name: &str) -> Result<Table> {
        self.table_at(name, When::Now)
    }

    pub fn table_at(&self, name: &str, when: When) -> Result<Table> {
        let mut table = Table::open(&self.store, name, when).within(format!("table `{name}`"))?;
        if name == schema::MODELS {
            table.adopt_models();
        }
        Ok(table)
    }

    /// The tables that a query can read now, sorted.
    pub fn existing_tables(&self) -> Result<Vec<String>> {
        let mut names = self.table_names()?;
        names.retain(|name| self.table(name).map_or(true, |table| table.exists()));
        Ok(names)
    }

    /// The folders that may be tables, sorted.
    pub fn table_names(&self) -> Result<Vec<String>> {
        let mut names = self.store.folders()?;
        names.retain(|name| crate::base::settings::is_plain_name(name));
        names.sort();
        Ok(names)
    }
}
