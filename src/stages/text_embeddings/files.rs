//! The files of a sentence encoder, and what they say of how it is used. A model with a part that we
//! would have to leave out is refused. A plain BERT's vector is the mean of its tokens.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::base::error::{Error, Result, Within};
use crate::hub::{Pinned, Pretrained};
use crate::lake::Lake;
use crate::nn::bert::Config;

/// How the tokens' states become one vector.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Pooling {
    #[default]
    Mean,
    First,
}

/// What sentence-transformers does around the network.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    pub lower_case: bool,
    /// The most tokens that it was trained to read at once.
    pub max_tokens: Option<usize>,
    pub pooling: Pooling,
    pub unit_length: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ModelFiles {
    pub config: Config,
    pub usage: Usage,
    pub tokenizer: Pinned,
    pub tensors: Pinned,
}

/// An entry of `modules.json`.
#[derive(Deserialize)]
struct Module {
    path: String,
    #[serde(rename = "type")]
    class: String,
}

fn json<T: DeserializeOwned>(file: &Pinned) -> Result<T> {
    serde_json::from_slice(&file.read()?).within(file.place())
}

fn unsupported<T>(file: &Pinned, what: String) -> Result<T> {
    Err(Error::failed(format!("{what} is not supported"))).within(file.place())
}

fn config(file: &Pinned) -> Result<Config> {
    let settings: Value = json(file)?;
    let expected =
        [("model_type", "bert"), ("hidden_act", "gelu"), ("position_embedding_type", "absolute")];
    for (key, word) in expected {
        if let Some(other) = settings.get(key).filter(|&own| own != word) {
            return unsupported(file, format!("`{key}` must be \"{word}\", and {other}"));
        }
    }
    serde_json::from_value(settings).within(file.place())
}

/// Older files have a flag for each mode, and newer ones name the mode.
fn pooling(file: &Pinned) -> Result<Pooling> {
    let settings: Map<String, Value> = json(file)?;
    let flagged = settings.iter().filter(|(_, value)| **value == true);
    let mut modes: Vec<&str> =
        flagged.filter_map(|(key, _)| key.strip_prefix("pooling_mode_")).collect();
    modes.extend(settings.get("pooling_mode").and_then(Value::as_str));

    match modes[..] {
        ["mean_tokens" | "mean"] => Ok(Pooling::Mean),
        ["cls_token" | "cls"] => Ok(Pooling::First),
        _ => unsupported(file, format!("pooling by {modes:?}")),
    }
}

fn usage(model: &Pretrained) -> Result<Usage> {
    let mut usage = Usage::default();
    let Some(listing) = model.file("modules.json")? else { return Ok(usage) };

    for Module { path, class } in json::<Vec<Module>>(&listing)? {
        let is_plain = !path.is_empty() && path.chars().all(|c| c.is_alphanumeric() || c == '_');
        match class.rsplit('.').next() {
            Some("Transformer") if path.is_empty() => {}
            Some("Pooling") if is_plain => {
                usage.pooling = pooling(&model.needed(&format!("{path}/config.json"))?)?;
            }
            Some("Normalize") => usage.unit_length = true,
            _ => return unsupported(&listing, format!("the module `{class}` in `{path}`")),
        }
    }

    if let Some(file) = model.file("sentence_bert_config.json")? {
        let settings: Value = json(&file)?;
        usage.lower_case = settings["do_lower_case"] == true;
        usage.max_tokens = settings["max_seq_length"].as_u64().map(|count| count as usize);
    }
    Ok(usage)
}

impl ModelFiles {
    /// The small files come first, so that a model that is refused costs no long download.
    pub fn of(weights: &str) -> Result<Self> {
        let model = Pretrained::at(weights);
        Ok(Self {
            config: config(&model.needed("config.json")?)?,
            usage: usage(&model)?,
            tokenizer: model.needed("tokenizer.json")?,
            tensors: model.tensors()?,
        })
    }

    /// All that a vector follows from, besides its text.
    pub fn identity(&self) -> impl Serialize {
        (&self.config, &self.usage, &self.tokenizer.hash, &self.tensors.hash)
    }

    pub fn for_workers(self, lake: &Lake) -> Result<Self> {
        let tokenizer = self.tokenizer.for_workers(lake)?;
        let tensors = self.tensors.for_workers(lake)?;
        Ok(Self { tokenizer, tensors, ..self })
    }
}
