//! The trait of work that is done recording by recording.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::note::Note;
use crate::base::error::Result;
use crate::engine::tables::Site;

/// Takes a worker's rows, a batch at a time.
pub type Emit<'a> = &'a mut dyn FnMut(RecordBatch) -> Result<()>;

/// The work of one stage on one recording. The stage registers it with `Registry::worker`, so that
/// another machine can start it by name.
pub trait Worker: Sized + Send + Sync + 'static {
    const NAME: &str;
    /// Whether it may run on a cluster.
    const TRAVELS: bool = true;
    /// All that the worker is made from, on whichever machine.
    type Brief: Serialize + DeserializeOwned;
    /// All that the work needs to know of a recording.
    type Item: Serialize + DeserializeOwned;

    fn new(brief: Self::Brief, site: &Site) -> Result<Self>;

    fn schema(&self) -> Result<SchemaRef>;

    /// An error of kind `Input` costs the recording; any other ends the run.
    fn process(&self, item: &Self::Item, emit: Emit) -> Result<Note>;
}
