//! A methods paragraph, from the pipeline's settings. A stage may bring its own sentence; those
//! here read the stored JSON, so that they also serve a lake of another release.

use serde_json::Value;

use crate::catalog::labels::Labels;
use crate::engine::stage::Kind;
use crate::eval::endpoint::LabelKind;
use crate::eval::split::Split;
use crate::pipeline::outline::{Outline, StageOutline};
use crate::registry::REGISTRY;

/// Empty for a lake without an outline. `people` holds the counts `people`, `positive`,
/// `negative` and `labelled`.
pub fn paragraph(outline: &Outline, people: &Value) -> String {
    if outline.version.is_empty() {
        return String::new();
    }

    let [all, positive, negative] =
        ["people", "positive", "negative"].map(|count| in_words(&people[count]));
    let mut sentences = vec![format!(
        "Recordings of {all} people were processed with neurolake {} (seed {}).",
        outline.version, outline.seed
    )];

    if !outline.labels.is_empty() {
        let rules: Vec<String> = outline.labels.iter().map(label_rule).collect();
        let rules = rules.join("; ");
        let labelled = in_words(&people["labelled"]);
        let per_visit = outline.labels.iter().any(|labels| labels.session.is_some());
        let when = if per_visit { " at each visit" } else { "" };
        sentences.push(match outline.labels[0].target {
            LabelKind::Binary if per_visit => {
                format!("The visits of {labelled} were labelled positive ({rules}) or negative.")
            }
            LabelKind::Binary => {
                format!("{positive} were positive ({rules}) and {negative} negative.")
            }
            LabelKind::Classes => format!("{labelled} had a class{when} ({rules})."),
            LabelKind::Score => format!("{labelled} had a score{when} ({rules})."),
        });
    }

    // All `score` stages share the sentences at the end.
    let others = outline.stages.iter().filter(|stage| stage.kind != "score");
    sentences.extend(others.map(sentence));
    if outline.stages_of_kind("score").next().is_some() {
        sentences.push(format!(
            "People were split {}, and everything was fitted per fold without its test people. \
             A subject's prediction is the mean over their windows, and intervals are 95 % \
             bootstraps over people (1,000 resamples). Where several folds were tested, each \
             resample had half as many people, since folds that train on each other are not \
             independent.",
            division(&outline.split)
        ));
    }
    sentences.join(" ")
}

fn label_rule(labels: &Labels) -> String {
    let values = match labels.threshold {
        Some(threshold) => format!("at least {threshold}"),
        None => labels.positive.join(" or "),
    };
    let column = labels.column();
    let rule =
        if labels.target.is_binary() { format!("{column} {values}") } else { column.to_owned() };
    if labels.cohorts.is_empty() {
        rule
    } else {
        format!("{rule} in {}", listed(labels.cohorts.clone()))
    }
}

fn division(split: &Split) -> String {
    match (&split.by, split.holdout) {
        (Some(column), _) if split.test.is_empty() => format!("leaving out one {column} at a time"),
        (Some(column), _) => format!("by {column}, testing on {}", listed(split.test.clone())),
        (None, Some([train, validation, test])) => format!(
            "by label into shares of {train}, {validation} and {test} \
             for training, validation and testing"
        ),
        (None, None) => format!("into {} folds, stratified by label", split.folds.unwrap_or(5)),
    }
}

/// The stage's own sentence; or the general one, if it has none or cannot be restored.
fn sentence(stage: &StageOutline) -> String {
    let sources = listed(stage.inputs.iter().map(|input| format!("`{input}`")));
    let restored = REGISTRY.restore::<dyn Kind>(stage.settings.clone()).ok();
    let own = restored.and_then(|restored| restored.method(&stage.name, &sources));
    own.unwrap_or_else(|| general_sentence(stage, &sources))
}

fn general_sentence(stage: &StageOutline, sources: &str) -> String {
    let StageOutline { name, kind, settings, .. } = stage;
    match kind.as_str() {
        "windows" => windows_sentences(name, settings),
        "features" => {
            let features = in_words(&settings["compute"]);
            let each = match settings["over"] {
                Value::Null => "each window of",
                _ => "each recording's pooled windows in",
            };
            format!("From {each} {sources}, {features} were computed (`{name}`).")
        }
        "train" => {
            let model = in_words(&settings["model"]);
            let tuning = match settings["grid"] {
                Value::Null => "",
                _ => ", with settings chosen on validation people",
            };
            let mut further = String::new();
            if let Value::String(column) = &settings["harmonise"] {
                further += &format!(", harmonised over {column} by ComBat");
            }
            let covariates = in_words(&settings["covariates"]);
            if !covariates.is_empty() {
                further += &format!(", and from {covariates}");
            }
            format!("The model `{name}` ({model}) was trained from {sources}{further}{tuning}.")
        }
        "calibrate" => "Probabilities were calibrated by Platt scaling, and a threshold was \
                        chosen, on each fold's validation people."
            .to_owned(),
        "compare" => "Models were compared by a paired bootstrap over people.".to_owned(),
        _ if sources.is_empty() => format!("A stage of kind `{kind}` was run (`{name}`)."),
        _ => format!("A stage of kind `{kind}` was run on {sources} (`{name}`)."),
    }
}

fn windows_sentences(name: &str, settings: &Value) -> String {
    let mut prepared = String::new();
    for (key, signal) in [("eeg", "EEG"), ("eye", "Eye data"), ("audio", "Sound")] {
        let steps = listed(settings[key].as_array().into_iter().flatten().filter_map(step));
        if !steps.is_empty() {
            prepared += &format!("{signal} was {steps}. ");
        }
    }

    if let around @ Value::Object(_) = &settings["around"] {
        let [from, to] = ["from", "to"].map(|key| in_words(&around[key]));
        return format!("{prepared}Windows were cut from {from} to {to} around events (`{name}`).");
    }

    let length = in_words(&settings["length"]);
    let spacing = match &settings["stride"] {
        Value::Null => "without overlap".to_owned(),
        stride => format!("every {}", in_words(stride)),
    };
    format!("{prepared}Windows of {length} were cut {spacing} (`{name}`).")
}

/// What follows "EEG was", for a step like `{"resample": 200}`.
fn step(step: &Value) -> Option<String> {
    let (name, value) = step.as_object()?.iter().next()?;
    let text = in_words(value);
    // Of a step that takes a range. An open end is empty.
    let [low, high] = [0, 1].map(|at| in_words(&value[at]));

    Some(match name.as_str() {
        "pick" => format!("reduced to {} electrodes", value.as_array()?.len()),
        "crop" => {
            let start = if low.is_empty() { "its start" } else { &low };
            let end = if high.is_empty() { "its end" } else { &high };
            format!("cropped to the span from {start} to {end}")
        }
        "bandpass" if low.is_empty() => format!("low-pass filtered at {high} Hz (zero-phase FIR)"),
        "bandpass" if high.is_empty() => format!("high-pass filtered at {low} Hz (zero-phase FIR)"),
        "bandpass" => format!("band-pass filtered from {low} to {high} Hz (zero-phase FIR)"),
        "notch" if text == "mains" => "notch filtered at the mains frequency".to_owned(),
        "notch" => format!("notch filtered at {text} Hz"),
        "resample" => format!("resampled to {text} Hz"),
        "reference" if text == "average" => "re-referenced to the average".to_owned(),
        "reference" => format!("re-referenced to {text}"),
        "ica" => format!("cleaned of {} components by ICA", in_words(&value["remove"])),
        "interpolate" => {
            let faults = text.replace(" and ", " or ");
            format!("interpolated by spherical splines where channels were {faults}")
        }
        "normalize" => format!("standardised per {text}"),
        "baseline" => "baseline-corrected in each window".to_owned(),
        "reject" => format!("screened for windows above {text} µV peak to peak"),
        "fill" => format!("bridged over gaps of up to {text}"),
        "min_valid" => format!("kept where a share of at least {text} was valid"),
        "loudness" => format!("scaled to {text} dB of full scale"),
        other => format!("passed through `{other}`"),
    })
}

/// Like `a, b and c`.
fn listed(items: impl IntoIterator<Item = String>) -> String {
    let items: Vec<String> = items.into_iter().collect();
    match items.as_slice() {
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => items.concat(),
    }
}

/// A setting as it is read out: without quotes, underscores and `.0`.
fn in_words(value: &Value) -> String {
    match value {
        Value::Array(items) => listed(items.iter().map(in_words)),
        Value::String(text) => text.replace('_', " "),
        Value::Number(number) => number.as_f64().unwrap_or_default().to_string(),
        _ => String::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stage_that_cannot_be_restored_gets_the_general_sentence() {
        let stage = StageOutline {
            name: "old".to_owned(),
            kind: "retired".to_owned(),
            inputs: vec!["a".to_owned(), "b".to_owned()],
            settings: serde_json::json!({ "kind": "retired" }),
        };
        assert_eq!(sentence(&stage), "A stage of kind `retired` was run on `a` and `b` (`old`).");
    }
}
