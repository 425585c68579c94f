//! A network's parameters by name, and the safetensors file that stores them.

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
        let (tracked, learns) = (old.is_autodiff(), old.is_require_grad());
        let new = (self.act)(
            &self.path.join("."),
            Tensor::from_dispatch(old.without_autodiff().into_dispatch()),
        );
        let new = Tensor::from_dispatch(new.into_dispatch());
        Param::from_mapped_value(
            id,
            if tracked { new.autodiff().set_require_grad(learns) } else { new },
            mapper,
        )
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
        Self {
            tensors: parameters(network)
                .into_iter()
                .map(|(name, tensor)| (name, Array::of(tensor)))
                .collect(),
            ..Self::default()
        }
    }

    /// Stores something besides tensors, such as the network's configuration.
    pub fn with(mut self, key: &str, fact: &impl Serialize) -> Self {
        self.facts.insert(key.to_owned(), serde_json::to_value(fact).expect("facts are JSON"));
        self
    }

    pub fn fact<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        T::deserialize(self.facts.get(key).unwrap_or(&serde_json::Value::Null))
            .within(format!("the weights' `{key}` entry"))
    }

    /// Gives `network` all its parameters, from the names that start with `prefix`.
    pub fn load<M: Module>(&self, prefix: &str, network: M) -> Result<M> {
        let fits = |(name, tensor): &(String, Tensor<2>)| {
            self.tensors
                .get(&format!("{prefix}{name}"))
                .is_some_and(|array| array.shape == tensor.dims())
        };
        match parameters(&network).into_iter().find(|parameter| !fits(parameter)) {
            Some((name, tensor)) => Err(Error::failed(format!(
                "the weights have no `{prefix}{name}` of shape {:?}",
                tensor.dims()
            ))),
            None => Ok(self.load_shared(prefix, network)),
        }
    }

    /// Gives `network` the parameters that it shares with these weights. A table that has grown
    /// keeps its own further rows.
    pub fn load_shared<M: Module>(&self, prefix: &str, network: M) -> M {
        map_parameters(network, &mut |name, own| {
            let ([rows, columns], device) = (own.dims(), own.device());
            match self.tensors.get(&format!("{prefix}{name}")) {
                Some(stored) if matches!(stored.shape[..], [r, c] if r <= rows && c == columns) => {
                    let mut values = super::values(own);
                    values[..stored.values.len()].copy_from_slice(&stored.values);
                    super::tensor(values, columns, &device)
                }
                _ => own,
            }
        })
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let views = self.tensors.iter().map(|(name, array)| {
            Ok((
                name,
                TensorView::new(
                    Dtype::F32,
                    array.shape.clone(),
                    bytemuck::cast_slice(&array.values),
                )?,
            ))
        });
        let mut facts = self.facts.clone();
        facts.insert("format_version".to_owned(), FORMAT_VERSION.into());
        let metadata = HashMap::from([(METADATA_KEY.to_owned(), serde_json::to_string(&facts)?)]);
        Ok(safetensors::serialize(views.collect::<Result<Vec<_>>>()?, Some(metadata))?)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (_, header) =
            SafeTensors::read_metadata(bytes).within("not a safetensors file, or a damaged one")?;
        let facts = header.metadata().as_ref().and_then(|metadata| metadata.get(METADATA_KEY));
        let mut weights = Self {
            facts: serde_json::from_str(
                facts.ok_or_else(|| Error::failed("these are not neurolake's weights"))?,
            )?,
            ..Self::default()
        };
        let version: u64 = weights.fact("format_version")?;
        if version > FORMAT_VERSION {
            return Err(Error::failed(format!(
                "the weights have format version {version}, and this neurolake reads up to {FORMAT_VERSION}; upgrade neurolake"
            )));
        }
        for (name, view) in SafeTensors::deserialize(bytes)?.iter() {
            if view.dtype() != Dtype::F32 {
                return Err(Error::failed(format!(
                    "the tensor `{name}` is not 32-bit floating point"
                )));
            }
            let values =
                view.data().as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect();
            weights.tensors.insert(name.to_owned(), Array { shape: view.shape().to_vec(), values });
        }
        Ok(weights)
    }
}
