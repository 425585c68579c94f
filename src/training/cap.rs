//! The electrodes that a model was trained on, and where another recording has them.

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::recording::electrodes::canonical;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Cap(pub Vec<String>);

/// The exact name wins, since two signals may be of one electrode.
fn place(name: &str, canonical_names: &[String], names: &[String]) -> Option<usize> {
    names.iter().position(|other| other == name).or_else(|| {
        let name = canonical(name);
        canonical_names.iter().position(|other| *other == name)
    })
}

impl Cap {
    /// The electrodes that all of `caps` have, as the first names and orders them.
    pub fn shared<'a>(caps: impl IntoIterator<Item = &'a [String]>) -> Result<Self> {
        let mut caps: Vec<&[String]> = caps.into_iter().collect();
        caps.dedup();
        let mut shared = Self(caps.first().map(|first| first.to_vec()).unwrap_or_default());
        for names in caps {
            shared.0 = shared
                .places(names)
                .into_iter()
                .zip(shared.0)
                .filter_map(|(place, name)| place.map(|_| name))
                .collect();
        }
        if shared.0.is_empty() {
            Err(Error::failed("the training recordings have no electrode in common"))
        } else {
            Ok(shared)
        }
    }

    /// Where each of these electrodes is among `names`.
    pub fn places(&self, names: &[String]) -> Vec<Option<usize>> {
        let canonical_names: Vec<String> = if self.0 == names {
            Vec::new()
        } else {
            names.iter().map(|name| canonical(name)).collect()
        };
        self.0.iter().map(|name| place(name, &canonical_names, names)).collect()
    }

    pub fn has(&self, name: &str) -> bool {
        self.places(&[name.to_owned()]).iter().any(Option::is_some)
    }

    /// The flag of a recording that lacks some electrodes. One that lacks them all cannot be scored.
    pub fn flags(&self, names: &[String]) -> Result<Vec<String>> {
        let absent: Vec<&str> = self
            .places(names)
            .iter()
            .zip(&self.0)
            .filter(|(place, _)| place.is_none())
            .map(|(_, name)| name.as_str())
            .collect();
        if absent.len() == self.0.len() {
            return Err(Error::input(
                "unlike_training",
                "it has none of the channels that the model was trained on",
            ));
        }
        Ok(Vec::from_iter(
            (!absent.is_empty()).then(|| format!("no values for {}", absent.join(", "))),
        ))
    }
}
