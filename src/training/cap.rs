//! The electrodes that a model was trained on, and where another recording has them.

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::recording::electrodes::canonical;

/// Electrode names, in the order in which a model reads them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Cap(pub Vec<String>);

impl Cap {
    /// The electrodes that all of `caps` have, as the first names and orders them.
    pub fn shared<'a>(caps: impl IntoIterator<Item = &'a [String]>) -> Result<Self> {
        let mut caps: Vec<&[String]> = caps.into_iter().collect();
        caps.dedup();

        let mut shared = Self(caps.first().map(|first| first.to_vec()).unwrap_or_default());
        for names in caps {
            let places = shared.places(names);
            let present = shared.0.into_iter().zip(places).filter(|(_, place)| place.is_some());
            shared = Self(present.map(|(name, _)| name).collect());
        }

        if shared.0.is_empty() {
            return Err(Error::failed("the training recordings have no electrode in common"));
        }
        Ok(shared)
    }

    /// Where each of these electrodes is among `names`.
    pub fn places(&self, names: &[String]) -> Vec<Option<usize>> {
        // Mostly the names are the same, and none has to be translated.
        let canonical_names: Vec<String> = if self.0 == names {
            Vec::new()
        } else {
            names.iter().map(|name| canonical(name)).collect()
        };

        // The exact name wins, since two signals may be of one electrode.
        let place = |name: &String| {
            names.iter().position(|other| other == name).or_else(|| {
                let name = canonical(name);
                canonical_names.iter().position(|other| *other == name)
            })
        };
        self.0.iter().map(place).collect()
    }

    pub fn has(&self, name: &str) -> bool {
        self.places(&[name.to_owned()]).iter().any(Option::is_some)
    }

    /// The flag of a recording that lacks some electrodes. One that lacks all cannot be scored.
    pub fn flags(&self, names: &[String]) -> Result<Vec<String>> {
        let mut absent = Vec::new();
        for (name, place) in self.0.iter().zip(self.places(names)) {
            if place.is_none() {
                absent.push(name.as_str());
            }
        }

        if absent.len() == self.0.len() {
            let why = "it has none of the channels that the model was trained on";
            return Err(Error::input("unlike_training", why));
        }
        if absent.is_empty() {
            return Ok(Vec::new());
        }
        Ok(vec![format!("no values for {}", absent.join(", "))])
    }
}
