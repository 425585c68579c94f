//! A network's parameters by name, and the safetensors file that stores them.
//!
//! A parameter's name is the path of field names that leads to it, joined by dots. A file of a
//! newer layout, or one that another program wrote, is refused.

use std::collections::{BTreeMap, HashMap};

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param};
use burn::tensor::Tensor;
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::error::{Error, Result, Within};

/// The newest layout of a weights file that this release reads, and the one it writes.
const FORMAT_VERSION: u64 = 1;
/// The one metadata entry of a file; it holds JSON.
const METADATA_KEY: &str = "neurolake";

/// A tensor's values in ordinary memory, row after row.
#[derive(Debug, Clone, PartialEq)]
pub struct Array {
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
}

impl Array {
    pub fn of(tensor: Tensor<2>) -> Self {
        Self { shape: tensor.dims().to_vec(), values: super::values(tensor) }
    }

    pub fn row(values: Vec<f32>) -> Self {
        Self { shape: vec![1, values.len()], values }
    }
}

/// What a weights file holds: named tensors, and facts about them as JSON.
#[derive(Debug, Clone, Default)]
pub struct Weights {
    pub tensors: BTreeMap<String, Array>,
    facts: serde_json::Map<String, serde_json::Value>,
}

/// Keeps the dotted name of the parameter that a walk has reached.
struct Walk<F> {
    path: Vec<String>,
    act: F,
}

macro_rules! track_path {
    () => {
        fn enter_module(&mut self, name: &str, _: &str) {
            self.path.push(name.to_owned());
        }

        fn exit_module(&mut self, _: &str, _: &str) {
            self.path.pop();
        }
    };
}

impl ModuleVisitor for Walk<&mut dyn FnMut(String, Tensor<2>)> {
    track_path!();

    fn visit_float<const D: usize>(&mut self, parameter: &Param<Tensor<D>>) {
        (self.act)(self.path.join("."), Tensor::from_dispatch(parameter.val().into_dispatch()));
    }
}

impl ModuleMapper for Walk<&mut dyn FnMut(&str, Tensor<2>) -> Tensor<2>> {
    track_path!();

    fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let (id, old, mapper) = parameter.consume();
        let tracked = old.is_autodiff();
        let learns = old.is_require_grad();

        // Every parameter is a matrix, which the type `Tensor<D>` does not know.
        let old = Tensor::from_dispatch(old.without_autodiff().into_dispatch());
        let new = (self.act)(&self.path.join("."), old);
        let mut new = Tensor::from_dispatch(new.into_dispatch());

        if tracked {
            new = new.autodiff().set_require_grad(learns);
        }
        Param::from_mapped_value(id, new, mapper)
    }
}

/// Every parameter with its name.
pub fn parameters(network: &impl Module) -> Vec<(String, Tensor<2>)> {
    let mut found = Vec::new();
    let act: &mut dyn FnMut(String, Tensor<2>) = &mut |name, tensor| found.push((name, tensor));
    network.visit(&mut Walk { path: Vec::new(), act });
    found
}

/// Replaces every parameter. `change` takes and gives values without a history.
pub fn map_parameters<M: Module>(
    network: M,
    change: &mut dyn FnMut(&str, Tensor<2>) -> Tensor<2>,
) -> M {
    network.map(&mut Walk { path: Vec::new(), act: change })
}

impl Weights {
    pub fn of(network: &impl Module) -> Self {
        let named = parameters(network).into_iter();
        let tensors = named.map(|(name, tensor)| (name, Array::of(tensor))).collect();
        Self { tensors, ..Self::default() }
    }

    /// Stores something besides tensors, such as the network's configuration.
    pub fn with(mut self, key: &str, fact: &impl Serialize) -> Self {
        self.facts.insert(key.to_owned(), serde_json::to_value(fact).expect("facts are JSON"));
        self
    }

    /// What [`Self::with`] stored. An absent fact reads as null, which an `Option` accepts.
    pub fn fact<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        T::deserialize(self.facts.get(key).unwrap_or(&serde_json::Value::Null))
            .within(format!("the weights' `{key}` entry"))
    }

    /// Gives `network` all its parameters, from the names that start with `prefix`.
    pub fn load<M: Module>(&self, prefix: &str, network: M) -> Result<M> {
        for (name, tensor) in parameters(&network) {
            let shape = tensor.dims();
            let stored = self.tensors.get(&format!("{prefix}{name}"));
            if stored.is_none_or(|stored| stored.shape != shape) {
                return Err(Error::failed(format!(
                    "the weights have no `{prefix}{name}` of shape {shape:?}"
                )));
            }
        }

        Ok(self.load_shared(prefix, network))
    }

    /// Gives `network` the parameters that it shares with these weights. A table that has grown
    /// keeps its own further rows.
    pub fn load_shared<M: Module>(&self, prefix: &str, network: M) -> M {
        map_parameters(network, &mut |name, own| {
            let Some(stored) = self.tensors.get(&format!("{prefix}{name}")) else { return own };
            let [stored_rows, stored_columns] = stored.shape[..] else { return own };
            let [rows, columns] = own.dims();
            if stored_rows > rows || stored_columns != columns {
                return own;
            }

            let device = own.device();
            let mut values = super::values(own);
            values[..stored.values.len()].copy_from_slice(&stored.values);
            super::tensor(values, columns, &device)
        })
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut facts = self.facts.clone();
        facts.insert("format_version".to_owned(), FORMAT_VERSION.into());
        let metadata = HashMap::from([(METADATA_KEY.to_owned(), serde_json::to_string(&facts)?)]);

        let mut views = Vec::new();
        for (name, array) in &self.tensors {
            let bytes = bytemuck::cast_slice(&array.values);
            views.push((name, TensorView::new(Dtype::F32, array.shape.clone(), bytes)?));
        }
        Ok(safetensors::serialize(views, Some(metadata))?)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (_, header) =
            SafeTensors::read_metadata(bytes).within("not a safetensors file, or a damaged one")?;
        let facts = header.metadata().as_ref().and_then(|metadata| metadata.get(METADATA_KEY));
        let facts = facts.ok_or_else(|| Error::failed("these are not neurolake's weights"))?;
        let mut weights = Self { facts: serde_json::from_str(facts)?, ..Self::default() };

        let version: u64 = weights.fact("format_version")?;
        if version > FORMAT_VERSION {
            return Err(Error::failed(format!(
                "the weights have format version {version}, and this neurolake reads up to \
                 {FORMAT_VERSION}; upgrade neurolake"
            )));
        }

        for (name, view) in SafeTensors::deserialize(bytes)?.iter() {
            if view.dtype() != Dtype::F32 {
                return Err(Error::failed(format!(
                    "the tensor `{name}` is not 32-bit floating point"
                )));
            }

            let (words, _) = view.data().as_chunks();
            let values = words.iter().map(|word| f32::from_le_bytes(*word)).collect();
            weights.tensors.insert(name.to_owned(), Array { shape: view.shape().to_vec(), values });
        }
        Ok(weights)
    }
}
