//! `seeds`: one `train` stage becomes a stage for each seed.

use std::collections::BTreeMap;

use crate::base::settings::{Check, require};
use crate::stages::calibrate::Calibrate;
use crate::stages::score::Score;
use crate::stages::{Graph, Stage};

pub fn expand(graph: &mut Graph) -> Check {
    let (written, mut repeats) =
        (std::mem::take(&mut graph.stages), BTreeMap::<String, Vec<String>>::new());
    for (name, stage) in &written {
        let Stage::Train(train) = stage else {
            graph.stages.insert(name.clone(), stage.clone());
            continue;
        };
        graph.stages.extend(train.seeds.is_empty().then(|| (name.clone(), stage.clone())));
        for &seed in &train.seeds {
            let (own_name, mut own) = (format!("{name}_seed{seed}"), train.clone());
            require(
                !written.contains_key(&own_name),
                format!("stages.{own_name}"),
                format!("a repeat of `{name}` has this name"),
            )?;
            (own.seed, own.seeds) = (Some(seed), Vec::new());
            graph.stages.insert(own_name.clone(), Stage::Train(own));
            repeats.entry(name.clone()).or_default().push(own_name);
        }
    }
    for stage in graph.stages.values_mut() {
        match stage {
            Stage::Score(Score { models }) | Stage::Calibrate(Calibrate { models }) => {
                *models = models
                    .iter()
                    .flat_map(|model| {
                        repeats.get(model).cloned().unwrap_or_else(|| vec![model.clone()])
                    })
                    .collect();
            }
            Stage::Compare(compare) => {
                compare.repeats = repeats.clone();
                compare.repeats.retain(|model, _| compare.models.contains(model));
            }
            _ => {}
        }
    }
    Ok(())
}
