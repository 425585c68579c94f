//! What ELPG-DTFS knows before it learns: where the electrodes are, and which region each lies in.

use std::f32::consts::PI;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::recording::positions::Position;

const HEAD_RADIUS_CM: f32 = 9.5;
/// δ of equation 6, in cm².
const ATTENUATION: f32 = 6.0;
/// The octaves of the positional encoding.
const OCTAVES: usize = 4;
/// The width of that encoding: a sine and a cosine for each axis and octave.
pub const ENCODED: usize = 2 * 3 * OCTAVES;
/// Added to a score, it leaves the score no weight in a softmax.
const EXCLUDED: f32 = -1e4;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Priors {
    pub positions: Vec<Position>,
    /// The electrodes of each region that has any.
    pub regions: IndexMap<String, Vec<usize>>,
}

/// The regions of a position. One on the midline lies in both hemispheres.
fn regions_of([x, y, _]: Position) -> Vec<String> {
    let lobe = match (x.abs(), y) {
        (_, 0.4..) => "frontal",
        (_, ..-0.72) => "occipital",
        (0.72.., _) => "temporal",
        (_, ..-0.33) => "parietal",
        _ => return vec!["central".to_owned()],
    };

    let mut regions = Vec::new();
    if x < 0.05 {
        regions.push(format!("left_{lobe}"));
    }
    if x > -0.05 {
        regions.push(format!("right_{lobe}"));
    }
    regions
}

impl Priors {
    /// With the nine regions of [`regions_of`].
    pub fn new(positions: Vec<Position>) -> Self {
        let mut regions = IndexMap::<String, Vec<usize>>::new();
        for (electrode, &position) in positions.iter().enumerate() {
            for region in regions_of(position) {
                regions.entry(region).or_default().push(electrode);
            }
        }
        regions.sort_keys();
        Self { positions, regions }
    }

    /// Electrodes, and then a virtual node for each region.
    pub fn nodes(&self) -> usize {
        self.positions.len() + self.regions.len()
    }

    /// Equation 6: `δ / d²`, kept between 0.1 and 1.
    pub fn nearness(&self, a: usize, b: usize) -> f32 {
        let squared: f32 = self.positions[a]
            .iter()
            .zip(self.positions[b])
            .map(|(a, b)| (HEAD_RADIUS_CM * (a - b)).powi(2))
            .sum();
        (ATTENUATION / squared).clamp(0.1, 1.0)
    }

    /// Whether `node` is the virtual node of a region that has this electrode.
    fn is_in(&self, electrode: usize, node: usize) -> bool {
        node.checked_sub(self.positions.len())
            .is_some_and(|region| self.regions[region].contains(&electrode))
    }

    /// `[nodes, nodes]`: nearness between electrodes, and an edge from each virtual node to itself
    /// and its electrodes.
    pub fn adjacency(&self) -> Vec<f32> {
        let mut edges = Vec::new();
        for a in 0..self.nodes() {
            for b in 0..self.nodes() {
                if a.max(b) < self.positions.len() {
                    edges.push(self.nearness(a, b));
                } else {
                    edges.push(f32::from(a == b || self.is_in(a.min(b), a.max(b))));
                }
            }
        }
        edges
    }

    /// `[regions, electrodes]`: added to scores, it confines a softmax to each region.
    pub fn outside(&self) -> Vec<f32> {
        let mut rows = Vec::new();
        for members in self.regions.values() {
            for electrode in 0..self.positions.len() {
                rows.push(if members.contains(&electrode) { 0.0 } else { EXCLUDED });
            }
        }
        rows
    }

    /// The mean position of some electrodes.
    fn centre(&self, members: &[usize]) -> Position {
        std::array::from_fn(|axis| {
            let sum: f32 = members.iter().map(|&electrode| self.positions[electrode][axis]).sum();
            sum / members.len() as f32
        })
    }

    /// `[nodes, ENCODED + regions]`: sines and cosines of each node's place, and the regions it
    /// belongs to.
    pub fn descriptions(&self) -> Vec<f32> {
        let centres = self.regions.values().map(|members| self.centre(members));
        let places = self.positions.iter().copied().chain(centres);

        let mut rows = Vec::new();
        for (node, place) in places.enumerate() {
            for octave in 0..OCTAVES {
                let angles = place.map(|value| value * PI * (1 << octave) as f32);
                rows.extend(angles.map(f32::sin));
                rows.extend(angles.map(f32::cos));
            }
            for region in self.positions.len()..self.nodes() {
                rows.push(f32::from(node == region || self.is_in(node, region)));
            }
        }
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recording::positions::standard;

    #[test]
    fn the_10_20_system_fills_nine_regions() {
        let names = [
            "Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T3", "C3", "Cz", "C4", "T4", "T5", "P3",
            "Pz", "P4", "T6", "O1", "O2",
        ];
        let priors = Priors::new(names.map(|name| standard(name).unwrap()).to_vec());
        let of = |region: &str| {
            priors.regions[region].iter().map(|&at| names[at]).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(priors.regions.len(), 9);
        assert_eq!(
            ["left_frontal", "central", "right_temporal", "left_parietal", "right_occipital"]
                .map(of),
            ["Fp1 F7 F3 Fz", "C3 Cz C4", "T4 T6", "P3 Pz", "O2"]
        );
    }
}
