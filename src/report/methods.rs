//! A methods paragraph, from the pipeline's settings.

use serde_json::Value;

use crate::pipeline::outline::{Outline, Outlined};

fn listed(items: impl IntoIterator<Item = String>) -> String {
    match &Vec::from_iter(items)[..] {
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        items => items.concat(),
    }
}

/// A setting as it is read out: without quotes, underscores and `.0`.
fn said(value: &Value) -> String {
    match value {
        Value::Array(items) => listed(items.iter().map(said)),
        Value::String(text) => text.replace('_', " "),
        Value::Number(number) => number.as_f64().unwrap_or_default().to_string(),
        _ => String::new(),
    }
}

fn step(step: &Value) -> Option<String> {
    let (name, value) = step.as_object()?.iter().next()?;
    let (text, [first, second]) = (said(value), [0, 1].map(|at| said(&value[at])));
    Some(match name.as_str() {
        "pick" => format!("reduced to {} electrodes", value.as_array()?.len()),
        "crop" => format!(
            "cropped to the span from {} to {}",
            if first.is_empty() { "its start" } else { &first },
            if second.is_empty() { "its end" } else { &second }
        ),
        "bandpass" if first.is_empty() => {
            format!("low-pass filtered at {second} Hz (zero-phase FIR)")
        }
        "bandpass" if second.is_empty() => {
            format!("high-pass filtered at {first} Hz (zero-phase FIR)")
        }
        "bandpass" => format!("band-pass filtered from {first} to {second} Hz (zero-phase FIR)"),
        "notch" if text == "mains" => "notch filtered at the mains frequency".to_owned(),
        "notch" => format!("notch filtered at {text} Hz"),
        "resample" => format!("resampled to {text} Hz"),
        "reference" => {
            format!("re-referenced to {}", if text == "average" { "the average" } else { &text })
        }
        "ica" => format!("cleaned of {} components by ICA", said(&value["remove"])),
        "interpolate" => format!(
            "interpolated by spherical splines where channels were {}",
            text.replace(" and ", " or ")
        ),
        "normalize" => format!("standardised per {text}"),
        "baseline" => "baseline-corrected in each window".to_owned(),
        "reject" => format!("screened for windows above {text} µV peak to peak"),
        "fill" => format!("bridged over gaps of up to {text}"),
        "min_valid" => format!("kept where a share of at least {text} was valid"),
        "loudness" => format!("scaled to {text} dB of full scale"),
        other => format!("passed through `{other}`"),
    })
}

fn sentence(Outlined { name, kind, inputs, settings }: &Outlined) -> Option<String> {
    let (key, sources) =
        (|key: &str| said(&settings[key]), listed(inputs.iter().map(|input| format!("`{input}`"))));
    Some(match kind.as_str() {
        "windows" => {
            let steps = |(key, words): (&str, &str)| {
                Some(listed(settings[key].as_array()?.iter().filter_map(step)))
                    .filter(|steps| !steps.is_empty())
                    .map(|steps| format!("{words} was {steps}. "))
            };
            let prepared: String =
                [("eeg", "EEG"), ("eye", "Eye data"), ("audio", "Sound")].into_iter().filter_map(steps).collect();
            let stride =
                if settings["stride"].is_null() { "without overlap".to_owned() } else { format!("every {}", key("stride")) };
            format!("{prepared}Windows of {} were cut {stride} (`{name}`).", key("length"))
        }
        "features" => format!("From each window of {sources}, {} were computed (`{name}`).", key("compute")),
        "densenet" => format!(
            "Spectrograms of {sources} went through a frozen DenseNet-121{} (`{name}`).",
            if key("weights") == "random" { " with random weights" } else { "" }
        ),
        "ftsm" => format!("Channels were ranked by dynamic time warping (`{name}`)."),
        "tokenizer" => format!("A vector-quantising tokenizer was fitted on {sources} (`{name}`)."),
        "pretrain" => format!("E²Mo was pretrained without labels from {sources} (`{name}`)."),
        "train" => format!(
            "The classifier `{name}` ({}) was trained from {sources}{}.",
            key("model"),
            if settings["grid"].is_null() { "" } else { ", with settings chosen on validation people" }
        ),
        "calibrate" => {
            "Probabilities were calibrated by Platt scaling, and a threshold was chosen, on each fold's validation people."
                .to_owned()
        }
        "compare" => "Models were compared by Wilcoxon's signed-rank test over folds.".to_owned(),
        _ => return None,
    })
}

pub fn paragraph(outline: &Outline, people: &Value) -> String {
    let (split, [all, positive, negative]) =
        (&outline.split, ["people", "positive", "negative"].map(|count| said(&people[count])));
    let mut sentences = vec![format!(
        "Recordings of {all} people were processed with neurolake {} (seed {}).",
        outline.version, outline.seed
    )];
    if let Some(labels) = &outline.labels {
        let rule = labels.threshold.map_or_else(
            || labels.positive.join(" or "),
            |threshold| format!("at least {threshold}"),
        );
        sentences.push(format!(
            "{positive} were positive ({} {rule}) and {negative} negative.",
            labels.column.as_deref().unwrap_or("label")
        ));
    }
    sentences.extend(outline.stages.iter().filter_map(sentence));
    if outline.stages.iter().any(|stage| stage.kind == "score") {
        let division = match (&split.by, split.holdout) {
            (Some(column), _) if split.test.is_empty() => {
                format!("leaving out one {column} at a time")
            }
            (Some(column), _) => format!("by {column}, testing on {}", listed(split.test.clone())),
            (None, Some([train, validation, test])) => {
                format!(
                    "by label into shares of {train}, {validation} and {test} for training, validation and testing"
                )
            }
            (None, None) => format!("into {} folds, stratified by label", split.folds.unwrap_or(5)),
        };
        sentences.push(format!("People were split {division}, and everything was fitted per fold without its test people."));
        sentences.push("A subject's probability is the mean over their windows, and intervals are 95 % bootstraps over people (1,000 resamples).".to_owned());
    }
    if outline.version.is_empty() { String::new() } else { sentences.join(" ") }
}
