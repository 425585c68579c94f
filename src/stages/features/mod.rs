//! `kind: features`: windows to one row of features per channel, for each window or each pool.
//!
//! A stage that neither pools nor computes a marker has the columns and the fingerprints of the
//! releases that had no such settings.

mod connectivity;
mod item;
mod measurer;
mod nulls;
mod pools;
mod rows;
mod settings;

use std::collections::HashMap;

use self::connectivity::{LinkRow, Linker};
use self::item::Item;
use self::measurer::Measurer;
pub use self::rows::{PEARSON, PEARSON_CHANNELS};
pub use self::settings::Features;
use super::windows::Windows;
use crate::base::error::Result;
use crate::base::settings::Check;
use crate::engine::cohort::Usable;
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::features::{Family, Measures};

const ALGORITHM: u32 = 1;
/// The ending of the side table's name.
pub const CONNECTIVITY: &str = "connectivity";

impl Kind for Features {
    fn register(registry: &mut Registry) {
        registry.worker::<Measurer>();
        registry.worker::<Linker>();
        registry.table::<LinkRow>(CONNECTIVITY);
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        self.check_settings(graph)
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let measures = self.measures();
        let settings = if measures.gives_reasons() {
            SettingsHash::new(ALGORITHM, &measures)
        } else {
            SettingsHash::new(ALGORITHM, &(&self.compute, &self.bands))
        };
        let mut targets = vec![context.follow(name, &settings, &self.input)];

        for table in self.side_tables(name, context.graph) {
            let settings = SettingsHash::new(ALGORITHM, &(&self.bands, measures.min_windows));
            targets.push(context.follow(&table, &settings, &self.input));
        }
        Ok(targets)
    }

    fn run(&self, _: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let Context { tables, graph, cohort, .. } = context;
        let windows = Windows::behind(graph, &self.input);
        let event_from_s = windows.around.as_ref().map(|around| around.from.0);
        let measures = Measures { event_from_s, ..self.measures() };

        let input = tables.get(&self.input)?;
        let input = input.borrow();
        let spans = input.spans();
        let recordings: HashMap<&str, Usable> =
            cohort.usable().map(|usable| (usable.0.id.as_str(), usable)).collect();
        let item =
            |id: &str| (Item::new(&spans[id], recordings.get(id), windows, graph), spans[id].bytes);

        work::run::<Measurer>(tables, &targets[0].table, &targets[0], measures.clone(), item)?;
        if let Some(links) = targets.get(1) {
            work::run::<Linker>(tables, &links.table, links, measures, item)?;
        }
        Ok(())
    }

    fn side_tables(&self, name: &str, _: &Graph) -> Vec<String> {
        let links = self.has(Family::Connectivity).then(|| format!("{name}_{CONNECTIVITY}"));
        links.into_iter().collect()
    }

    fn size(&self, context: &Context) -> String {
        let estimate = context.estimate(&self.input);
        if self.pools() {
            return format!("pools {} windows", estimate.windows);
        }

        let bytes = size_of::<f32>() * estimate.channels * self.columns().len();
        format!("{} rows, {}", estimate.channels, indicatif::DecimalBytes(bytes as u64))
    }
}
