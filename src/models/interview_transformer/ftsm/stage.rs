//! `kind: ftsm` as a stage: the distances of each recording, then a ranking for each fold, which is
//! stored both as a model and as a table.

use super::distances::{DistanceRow, Warper};
use super::ranking::{RankRow, rank};
use super::settings::Ftsm;
use crate::base::error::Result;
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::lake::rows::Row;
use crate::nn::peers::Alone;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::training::fit::Measure;
use crate::training::fitted::Fitted;
use crate::training::people::Learning;
use crate::training::stored;

const ALGORITHM: u32 = 1;

impl Ftsm {
    fn fitted<'a>(&'a self, name: &'a str, context: &'a Context<'a>) -> Fitted<'a> {
        Fitted { name, context, input: &self.input, beside: &[], learning: Learning::Unsupervised }
    }
}

impl Kind for Ftsm {
    fn register(registry: &mut Registry) {
        registry.worker::<Warper>();
        registry.table::<DistanceRow>("distances");
        registry.table::<RankRow>("ranking");
    }

    fn output(&self) -> Output {
        Output::ChannelRanking
    }

    fn is_kept(&self) -> bool {
        self.keep
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        graph.require_modality("input", &self.input, Modality::Eeg)?;
        require(self.windows > 0, "windows", "must be at least 1")?;
        require(self.band.is_none_or(|band| band.0 >= 0.0), "band", "must not be negative")
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let settings = SettingsHash::new(ALGORITHM, &("ftsm", self.windows, self.band));
        let mut targets = self.fitted(name, context).targets(&settings, &())?;

        let distances = context.follow(&format!("{name}_distances"), &settings, &self.input);
        let ranking = Target::whole(&format!("{name}_ranking"), targets[0].units.clone());
        targets.extend([distances, ranking]);
        Ok(targets)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let [.., distances, ranking] = targets else {
            unreachable!("`targets` ends with the two side tables")
        };

        work::run_on::<Warper>(context.tables, distances, self.clone(), &self.input)?;
        let mut rows: Vec<DistanceRow> =
            context.tables.get(&distances.table)?.borrow().rows(|_| true)?;
        rows.retain(|row| !context.cohort.late.contains(&row.recording_id));
        rows.sort_by(|a, b| a.recording_id.cmp(&b.recording_id));

        // Counting votes needs no other process.
        let alone = Context { peers: &Alone, ..*context };
        let fitted = self.fitted(name, &alone);
        fitted.run(targets, |job| {
            let ranks = rank(&rows, &job.people)?;
            Ok(Weights::default().with(stored::RANKING, &ranks).with("log", &Vec::<Measure>::new()))
        })?;

        context.tables.put(ranking, name, || {
            let mut ranks = Vec::new();
            for row in stored::rows(context.tables, name)? {
                let weights = stored::weights(&context.tables.lake.store, &row.weights)?;
                ranks.extend(weights.fact::<Vec<RankRow>>(stored::RANKING)?);
            }
            Ok(RankRow::batch(&ranks))
        })
    }

    fn side_tables(&self, name: &str, _: &Graph) -> Vec<String> {
        vec![format!("{name}_distances"), format!("{name}_ranking")]
    }

    fn size(&self, context: &Context) -> String {
        let recordings = context.tables.planned(&self.input).len();
        format!("{} windows of each of {recordings} recordings", self.windows)
    }

    fn method(&self, name: &str, _: &str) -> Option<String> {
        Some(format!("Channels were ranked by dynamic time warping (`{name}`)."))
    }
}
