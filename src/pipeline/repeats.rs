//! `seeds`: one `train` stage becomes a stage for each seed, and the stages that name it get them
//! all.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::settings::{Check, require};
use crate::engine::stage::Graph;
use crate::stages::calibrate::Calibrate;
use crate::stages::compare::Compare;
use crate::stages::score::Score;
use crate::stages::train::Train;

/// The names of each repeated stage's repeats.
type Repeats = BTreeMap<String, Vec<String>>;

pub fn expand(graph: &mut Graph) -> Check {
    let written = std::mem::take(&mut graph.stages);
    let mut repeats = Repeats::new();
    for (name, stage) in &written {
        let Some(train) = stage.downcast::<Train>().filter(|train| !train.seeds.is_empty()) else {
            graph.stages.insert(name.clone(), stage.clone());
            continue;
        };

        for &seed in &train.seeds {
            let own_name = format!("{name}_seed{seed}");
            require(
                !written.contains_key(&own_name),
                format!("stages.{own_name}"),
                format!("a repeat of `{name}` has this name"),
            )?;

            let mut own = train.clone();
            own.seed = Some(seed);
            own.seeds.clear();
            graph.stages.insert(own_name.clone(), stage.with_settings(Arc::new(own)));
            repeats.entry(name.clone()).or_default().push(own_name);
        }
    }

    name_repeats(graph, &repeats);
    Ok(())
}

fn name_repeats(graph: &mut Graph, repeats: &Repeats) {
    let expanded = |models: &[String]| -> Vec<String> {
        let members = |model: &String| repeats.get(model).cloned().unwrap_or(vec![model.clone()]);
        models.iter().flat_map(members).collect()
    };

    for stage in graph.stages.values_mut() {
        if let Some(Score { models }) = stage.downcast() {
            *stage = stage.with_settings(Arc::new(Score { models: expanded(models) }));
        } else if let Some(Calibrate { models }) = stage.downcast() {
            *stage = stage.with_settings(Arc::new(Calibrate { models: expanded(models) }));
        } else if let Some(mut compare) = stage.downcast::<Compare>().cloned() {
            compare.repeats = repeats.clone();
            compare.repeats.retain(|model, _| compare.models.contains(model));
            *stage = stage.with_settings(Arc::new(compare));
        }
    }
}
