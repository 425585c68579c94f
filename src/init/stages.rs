//! The stages of a starter pipeline, as YAML: windows, features and a baseline for each modality.
//! Rates and lengths are such that every opened file has them.

use super::group::Group;
use super::yaml::quoted_list;
use crate::recording::{Modality, Recording, electrodes, positions};

/// The lines below `stages:`. Without labels, they end at the features.
pub fn text(groups: &[Group], has_labels: bool) -> String {
    let mut text = String::new();
    let mut models = Vec::new();
    for group in groups {
        let name = group.modality.name();
        text += &preparation(group);

        if has_labels {
            let model = format!("{name}_baseline");
            let input = format!("input: {name}_features");
            text += &stage(&model, &["kind: train", &input, "model: logistic"]);
            models.push(model);
        }
    }

    if has_labels {
        text += &stage("scores", &["kind: score", &format!("models: [{}]", models.join(", "))]);
    }
    text
}

fn stage(name: &str, settings: &[&str]) -> String {
    format!("  {name}:\n    {}\n", settings.join("\n    "))
}

/// The stages `<modality>_windows` and `<modality>_features`.
fn preparation(group: &Group) -> String {
    let name = group.modality.name();
    let (steps, features) = match group.modality {
        Modality::Eeg => (eeg_steps(group), "band_power, differential_entropy"),
        Modality::Eye => (Vec::new(), "eye_movements"),
        _ => (vec!["- resample: 16000".to_owned(), "- loudness: -26".to_owned()], "speech"),
    };
    let steps = if steps.is_empty() {
        format!("{name}: []")
    } else {
        format!("{name}:\n      {}", steps.join("\n      "))
    };

    let shortest_s = group.opened.iter().map(Recording::duration_s).fold(f64::INFINITY, f64::min);
    let length = format!("length: {}s", shortest_s.floor().min(4.0));
    let windows = stage(&format!("{name}_windows"), &["kind: windows", &length, &steps]);

    let input = format!("input: {name}_windows");
    let compute = format!("compute: [{features}]");
    windows + &stage(&format!("{name}_features"), &["kind: features", &input, &compute])
}

fn eeg_steps(group: &Group) -> Vec<String> {
    let recordings = &group.opened;
    let mut lines = Vec::new();
    let shared = shared_electrodes(recordings);
    // Picking numbered channels would fail as soon as the user gives them names.
    if !shared.is_empty() && !group.lacks_names() {
        lines.push("# The electrodes that all opened files have.".to_owned());
        lines.push(format!("- pick: {}", quoted_list(&shared)));
    }

    let channels = recordings.iter().flat_map(|recording| &recording.channels);
    let rates_hz = channels.filter(|channel| channel.primary).map(|channel| channel.rate_hz);
    let lowest_hz = rates_hz.fold(f64::INFINITY, f64::min);
    lines.push(format!("- bandpass: [0.5, {}]", (0.4 * lowest_hz).min(45.0)));
    if group.lacks_rate {
        lines.push("# The upper edge must lie below half the rate.".to_owned());
    } else {
        lines.push(format!("- resample: {}", lowest_hz.round().min(200.0)));
    }
    lines
}

/// Those that each recording has exactly once. If most have a standard position, only those.
fn shared_electrodes(recordings: &[Recording]) -> Vec<String> {
    let names = |recording: &Recording| -> Vec<String> {
        let all = recording.channels.iter().zip(recording.labels());
        let primary = all.filter(|(channel, _)| channel.primary);
        primary.map(|(_, label)| electrodes::display(&label)).collect()
    };
    let caps: Vec<Vec<String>> = recordings.iter().map(names).collect();

    let mut shared = caps[0].clone();
    for cap in &caps {
        shared.retain(|name| cap.iter().filter(|other| *other == name).count() == 1);
    }

    // Among BioSemi's `A1` to `D32`, a few names are those of sites by chance.
    let is_standard = |name: &&String| positions::standard(name).is_some();
    let standard: Vec<String> = shared.iter().filter(is_standard).cloned().collect();
    if 2 * standard.len() > shared.len() { standard } else { shared }
}
