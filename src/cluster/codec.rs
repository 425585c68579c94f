//! Our operator and our tables as bytes. Everything else is left to Ballista's own codecs.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use burn::tensor::Device;
use datafusion::catalog::TableProvider;
use datafusion::common::{TableReference, not_impl_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Extension, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

use crate::base::error::Error;
use crate::engine::work::job::Host;
use crate::engine::work::plan::RecordingsExec;
use crate::lake::snapshot::Snapshot;
use crate::registry::REGISTRY;

/// What the bytes of our operator begin with. No Protocol Buffers message starts with a zero byte.
const OURS: &[u8] = b"\0recordings";

pub struct Codec {
    host: Arc<Host>,
    ballista: BallistaPhysicalExtensionCodec,
}

impl Codec {
    /// `device` is where the decoded plans run their networks, if this process runs them.
    pub fn new(device: Device) -> Arc<Self> {
        let host = Host::Cluster { device, registry: &REGISTRY, ready: Default::default() };
        Arc::new(Self { host: Arc::new(host), ballista: Default::default() })
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Codec")
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (Some(order), [input]) = (bytes.strip_prefix(OURS), inputs) else {
            return self.ballista.try_decode(bytes, inputs, context, converter);
        };
        let order = serde_json::from_slice(order).map_err(Error::from)?;
        Ok(Arc::new(RecordingsExec::new(order, self.host.clone(), input.clone())))
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(ours) = node.downcast_ref::<RecordingsExec>() else {
            return self.ballista.try_encode(node, bytes, converter);
        };
        bytes.extend(OURS);
        Ok(serde_json::to_writer(bytes, &ours.order).map_err(Error::from)?)
    }
}

impl LogicalExtensionCodec for Codec {
    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> Result<Extension> {
        not_impl_err!("neurolake's queries have no nodes of their own")
    }

    fn try_encode(&self, _: &Extension, _: &mut Vec<u8>) -> Result<()> {
        not_impl_err!("neurolake's queries have no nodes of their own")
    }

    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        _: &TableReference,
        schema: SchemaRef,
        _: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        let files = serde_json::from_slice(bytes).map_err(Error::from)?;
        Ok(Arc::new(Snapshot { schema, files }))
    }

    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        let Some(snapshot) = table.downcast_ref::<Snapshot>() else {
            return not_impl_err!("`{name}` is not a table of the lake");
        };
        Ok(serde_json::to_writer(bytes, &snapshot.files).map_err(Error::from)?)
    }
}
