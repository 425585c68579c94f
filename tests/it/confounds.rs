//! What makes a score look better than it is, planted one at a time, and what the audit says of it.

use std::f64::consts::TAU;

use crate::compare::assert_within;
use crate::designs::{fill, metric, record, study};
use crate::edf;
use crate::study::{Study, assert_contains, real_data};

const LABELS: &str = "positive: 1, negative: 0";

/// The findings that name one cause.
fn warnings(study: &Study) -> String {
    study.sql(
        "SELECT kind, name FROM audit \
         WHERE severity <> 'info' AND name <> 'all' AND kind <> 'permutation' ORDER BY 1, 2",
    )
}

/// 40 people, of whom the odd ones are positive, each with the signal that `signal` gives.
fn run_on(signal: impl Fn(usize) -> Vec<i16>) -> Study {
    let study = study(LABELS, "model: logistic");
    let mut sheet = "subject,label\n".to_owned();
    for at in 0..40 {
        sheet += &format!("p{at},{}\n", at % 2);
        study.write(&format!("eeg/p{at}.edf"), edf::write(&[("Cz", signal(at))], &[]));
    }
    study.write("sheet.csv", sheet);
    study.pass("run", &[]);
    study
}

fn sine(hz: usize, sample: usize, phase: f64) -> f64 {
    (TAU * (hz * sample) as f64 / edf::RATE_HZ as f64 + phase).sin()
}

#[test]
fn a_site_that_the_split_follows_is_found_and_the_model_does_not_beat_chance() {
    let study = study(LABELS, "model: logistic");
    study.edit("p.yaml", "folds: 3", "by: site");
    fill(&study, "label,site", 48, |at| {
        let is_loud = at % 6 < 3;
        (format!("{},{}", i32::from(is_loud != (at < 6)), at % 6), if is_loud { 12.0 } else { 0.0 })
    });
    study.pass("run", &[]);

    assert!(metric(&study, "subject", "auroc") > 0.75);
    assert!(metric(&study, "subject", "auroc_within_folds") < 0.7);
    assert_contains(&warnings(&study), "covariate,site");
    assert_eq!(study.sql("SELECT severity FROM audit WHERE kind = 'permutation'"), "warning");
}

#[test]
fn mains_noise_is_found() {
    let study = run_on(|at| {
        let hum = |(sample, own): (usize, i16)| {
            own + (10.0 * (at % 2) as f64 * sine(50, sample, 0.0)) as i16
        };
        edf::noise(4, at).into_iter().enumerate().map(hum).collect()
    });
    assert_contains(&warnings(&study), "acquisition,mains noise");
}

#[test]
fn another_amplifiers_edge_is_found() {
    let study = run_on(|at| {
        let top_hz = [60, 35][at % 2];
        let phases = edf::noise(1, at);
        let sum = |sample| (1..=top_hz).map(|hz| sine(hz, sample, phases[hz].into())).sum::<f64>();
        let second =
            (0..edf::RATE_HZ).map(|sample| (200.0 * sum(sample) / (top_hz as f64).sqrt()) as i16);
        second.collect::<Vec<_>>().repeat(4)
    });
    assert_contains(&warnings(&study), "acquisition,spectral edge");
}

#[test]
fn a_length_counts_by_its_order() {
    // Ten lengths for each class, five seconds apart: 12.5 of 100 pairs are the other way round.
    let study = run_on(|at| edf::noise(2 + at / 4 + 5 * (at % 2), at));
    let auroc =
        study.number("SELECT auroc FROM audit WHERE kind = 'acquisition' AND name = 'duration'");
    assert_within(auroc, 0.875, 1e-9);
    assert_contains(&warnings(&study), "acquisition,duration");
}

#[test]
fn losing_only_cases_is_a_warning_and_the_flow_says_where() {
    let study = study(LABELS, "model: logistic");
    study.edit("p.yaml", "length: 2s", "length: 2s, eeg: [reject: 1000]");
    fill(&study, "label", 40, |at| ((at % 2).to_string(), if at % 8 == 1 { 20.0 } else { 0.0 }));
    for at in (3..40).step_by(8) {
        study.write(&format!("eeg/p{at}.edf"), "not a recording");
    }
    study.append("sheet.csv", "p99,1\n");
    let summary = study.ok(&["run", "p.yaml"]);

    assert_contains(&summary, "unevenly by label: 10 of 20 positive and 0 of 20 negative");
    let left = |label: &str| {
        study.numbers(&format!(
            "SELECT people FROM audit WHERE kind = 'flow' AND stratum = '{label}'"
        ))
    };
    assert_eq!(left("positive"), [21.0, 20.0, 15.0, 15.0, 10.0, 10.0]);
    assert_eq!(left("negative"), [20.0; 6]);
    study.ok(&["report", "lake"]);
    assert_contains(&study.text("report.html"), "−5 positive");
}

#[test]
fn visits_that_pass_for_people_are_a_warning() {
    let study = study(LABELS, "model: logistic");
    study.edit("p.yaml", r"(?<subject>p\d+)(_(?<session>\w+))?", r"(?<subject>p\d+_\d)");
    let mut sheet = "subject,label\n".to_owned();
    for at in 0..20 {
        let name = format!("p{}_{}", at / 2, 1 + at % 2);
        record(&study, &name, at, 0.0);
        sheet += &format!("{name},{}\n", at / 2 % 2);
    }
    study.write("sheet.csv", sheet);
    study.pass("run", &[]);

    let divided = "SELECT count(*) FROM (SELECT 1 FROM predictions \
                   GROUP BY split_part(subject, '_', 1) HAVING count(DISTINCT fold) > 1)";
    let said = "SELECT people FROM audit WHERE kind = 'visits' AND severity = 'warning'";
    assert_eq!(study.sql(said), study.sql(divided));
}

#[test]
fn a_checkpoint_is_refused_for_cut_copies_and_doubted_for_the_same_ids() {
    let cohort = |first_seed: usize, seconds: usize, keys: &str| {
        let study = study(LABELS, "model: logistic");
        study.edit("p.yaml", "length: 2s", "length: 2s, eeg: [crop: [0s, 2s], resample: 200]");
        study.edit("p.yaml", "folds: 3", "folds: 2");
        let stages = "  net: {kind: train, model: e2mo, input: windows, training: {epochs: 1}KEYS}\n  \
                      more: {kind: score, models: net}\n";
        study.append("p.yaml", &stages.replace("KEYS", keys));
        study.write("sheet.csv", "subject,label\np0,0\np1,1\np2,0\np3,1\n");
        for at in 0..4 {
            study
                .write(&format!("eeg/p{at}.edf"), edf::of_noise(&["Cz"], seconds, first_seed + at));
        }
        study
    };
    let source = cohort(0, 30, "");
    source.pass("run", &[]);
    let weights = source.sql("SELECT weights FROM models WHERE model = 'net' AND fold = 0");
    let keys = format!(", checkpoint: {:?}", source.path("lake").join(weights));

    cohort(0, 29, &keys).fails(&["run", "p.yaml"], 1, "2 recordings of this fold's test people");

    let others = cohort(10, 30, &keys);
    others.pass("run", &[]);
    let doubt = "SELECT severity, name, people FROM audit WHERE kind = 'checkpoint'";
    assert_eq!(others.sql(doubt), "warning,net,2");
}

#[test]
fn compare_gives_the_paired_difference_over_people() {
    let study = study(LABELS, "model: logistic");
    let blind = "  other: {kind: windows, length: 2s, eeg: [pick: [Pz]]}
  noise: {kind: features, input: other, compute: [differential_entropy]}
  blind: {kind: train, model: logistic, input: noise}
  more: {kind: score, models: blind}
  versus: {kind: compare, models: [model, blind]}";
    study.append("p.yaml", blind);
    fill(&study, "label", 60, |at| ((at % 2).to_string(), (at % 2 * 10) as f64));
    study.pass("run", &[]);

    let subjects = "level = 'subject' AND metric = 'auroc'";
    let compared =
        |column: &str| study.number(&format!("SELECT {column} FROM versus WHERE {subjects}"));
    let gap =
        study.number(&format!("SELECT max(value) - min(value) FROM metrics WHERE {subjects}"));
    assert_within(compared("difference"), gap, 1e-9);
    assert!(0.1 < compared("ci_low") && compared("ci_low") < gap && gap < compared("ci_high"));
    assert!(compared("p_value") < 0.01);
}

#[test]
fn the_adhd_cohorts_mains_and_lengths_are_found() {
    let Some(data) = real_data() else { return };
    let study = Study::empty();
    let pipeline = r"
lake: lake
sources:
  eeg: {root: ROOT, match: '(?<label>ADHD|Control)[^/]*/(?<subject>v\w+)\.mat$', rate: 128, unit: uV}
labels: {positive: ADHD, negative: Control}
stages:
  windows: {kind: windows, length: 4s, eeg: [pick: [E1], crop: [0s, 8s]]}
  features: {kind: features, input: windows, compute: [differential_entropy]}
  model: {kind: train, model: logistic, input: features}
  scores: {kind: score, models: model}
";
    study.write("p.yaml", pipeline.replace("ROOT", &format!("{:?}", data.join("adhd"))));
    study.pass("run", &[]);

    assert_contains(&warnings(&study), "acquisition,mains noise");
    let length = "SELECT auroc FROM audit WHERE kind = 'acquisition' AND name = 'duration'";
    assert_within(study.number(length), 0.66, 0.01);
}
