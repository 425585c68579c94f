//! Eye channels, and the screen that turns gaze positions into angles.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The channels of every eye recording, in this order.
pub const CHANNELS: [&str; 4] = ["pupil_left", "pupil_right", "gaze_x", "gaze_y"];

/// The unit of gaze positions. All but `deg` count from the screen's top left corner.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum GazeUnit {
    /// Pixels on the screen.
    Px,
    /// Millimetres on the screen.
    Mm,
    /// 0 to 1 across the screen.
    Norm,
    /// Degrees of visual angle from the screen's centre.
    Deg,
}

impl GazeUnit {
    pub fn name(self) -> &'static str {
        match self {
            Self::Px => "px",
            Self::Mm => "mm",
            Self::Norm => "norm",
            Self::Deg => "deg",
        }
    }
}

/// The display that gaze was measured on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Screen {
    /// Width and height in pixels. Default: the file's, else 1920 by 1080.
    pub size_px: Option<[f64; 2]>,
    /// Width and height in millimetres. Default: 528 by 297, a 24-inch monitor.
    pub size_mm: Option<[f64; 2]>,
    /// From the eyes to the screen. Default: 650.
    pub distance_mm: Option<f64>,
}

impl Screen {
    /// These values, and `other`'s where these are absent.
    pub fn or(self, other: Self) -> Self {
        Self {
            size_px: self.size_px.or(other.size_px),
            size_mm: self.size_mm.or(other.size_mm),
            distance_mm: self.distance_mm.or(other.distance_mm),
        }
    }

    /// Whether converting from `unit` needs no default.
    pub fn is_known(&self, unit: &str) -> bool {
        let has_geometry = self.size_mm.is_some() && self.distance_mm.is_some();
        match unit {
            "deg" => true,
            "px" => has_geometry && self.size_px.is_some(),
            _ => has_geometry,
        }
    }

    /// Turns positions along `axis` (0 for x, 1 for y) into degrees from the centre, right and
    /// down.
    pub fn to_degrees(self, unit: &str, axis: usize, positions: &mut [f32]) {
        let size_mm = self.size_mm.unwrap_or([528.0, 297.0])[axis];
        let mm_per_unit = match unit {
            "px" => size_mm / self.size_px.unwrap_or([1920.0, 1080.0])[axis],
            "mm" => 1.0,
            "norm" => size_mm,
            _ => return,
        };
        let distance_mm = self.distance_mm.unwrap_or(650.0);

        for position in positions {
            let from_centre_mm = f64::from(*position) * mm_per_unit - size_mm / 2.0;
            *position = (from_centre_mm / distance_mm).atan().to_degrees() as f32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_within;

    #[test]
    fn one_point_has_one_angle_in_every_unit() {
        let screen = Screen {
            size_px: Some([1000.0, 500.0]),
            size_mm: Some([400.0, 200.0]),
            distance_mm: Some(100.0),
        };
        for (unit, position) in [("px", 750.0), ("mm", 300.0), ("norm", 0.75), ("deg", 45.0)] {
            let mut positions = [position];
            screen.to_degrees(unit, 0, &mut positions);
            assert_within(&positions, &[45.0], 1e-4);
        }
    }
}
