//! Which embedding an electrode gets. One that the network has not met starts from its place on the
//! head: as a blend of the nearest ones that it has.

use super::architecture::Architecture;
use crate::recording::electrodes::canonical;
use crate::recording::positions::Position;

/// The row of the channel embedding for electrodes that have no known place either.
pub const UNPLACED_ROW: usize = 0;
/// A new electrode is a blend of this many known ones.
const NEIGHBOURS: usize = 3;

/// Rows of the channel embedding, each with its weight. The weights add up to one.
pub type Blend = Vec<(usize, f32)>;

impl Architecture {
    /// The rows of the channel embedding.
    pub fn electrode_rows(&self) -> usize {
        self.electrodes.len() + 1
    }

    /// An electrode's own row, if it has one.
    pub fn electrode_row(&self, label: &str) -> Option<usize> {
        let name = canonical(label);
        self.electrodes.iter().position(|known| *known == name).map(|at| at + 1)
    }

    /// The nearest known electrodes, weighted by the inverse of their squared distance.
    pub fn blend(&self, label: &str) -> Blend {
        let mut nearest = Vec::new();
        if let Some(own) = self.montage.position(label) {
            for (at, name) in self.electrodes.iter().enumerate() {
                if let Some(other) = self.montage.position(name) {
                    nearest.push((at + 1, (squared_distance(own, other) + 1e-6).recip()));
                }
            }
        }
        if nearest.is_empty() {
            return vec![(UNPLACED_ROW, 1.0)];
        }

        nearest.sort_by(|a, b| b.1.total_cmp(&a.1));
        nearest.truncate(NEIGHBOURS);
        let total: f32 = nearest.iter().map(|(_, weight)| weight).sum();
        nearest.into_iter().map(|(row, weight)| (row, weight / total)).collect()
    }
}

fn squared_distance(a: Position, b: Position) -> f32 {
    a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum()
}
