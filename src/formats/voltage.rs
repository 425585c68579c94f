//! Units of voltage, in their many spellings.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A unit of voltage.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Voltage {
    /// Volts.
    V,
    /// Millivolts.
    #[serde(rename = "mV")]
    Millivolts,
    /// Microvolts; also written `µV`.
    #[serde(rename = "uV", alias = "µV", alias = "μV")]
    Microvolts,
    /// Nanovolts.
    #[serde(rename = "nV")]
    Nanovolts,
}

impl Voltage {
    pub fn parse(unit: &str) -> Option<Self> {
        match unit.to_lowercase().trim_end_matches('s') {
            "v" | "volt" => Some(Self::V),
            "mv" | "millivolt" => Some(Self::Millivolts),
            "uv" | "µv" | "μv" | "microv" | "microvolt" | "uvolt" => Some(Self::Microvolts),
            "nv" | "nanovolt" => Some(Self::Nanovolts),
            _ => None,
        }
    }

    pub fn in_microvolts(self) -> f64 {
        match self {
            Self::V => 1e6,
            Self::Millivolts => 1e3,
            Self::Microvolts => 1.0,
            Self::Nanovolts => 1e-3,
        }
    }
}
