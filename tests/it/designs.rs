//! Study designs beyond two classes: scores, several classes, a label per visit, covariates,
//! harmonisation, and people who arrive later.

use crate::compare::assert_within;
use crate::edf;
use crate::study::{GRAPH, Study, assert_contains};

const PIPELINE: &str = r"
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>p\d+)(_(?<session>\w+))?\.edf$'}
labels: {file: sheet.csv, LABELS}
split: {folds: 3}
arrivals: {settle: 0s}
stages:
  windows: {kind: windows, length: 2s}
  features: {kind: features, input: windows, compute: [differential_entropy]}
  model: {kind: train, input: features, columns: [de_beta, de_gamma], MODEL}
  scores: {kind: score, models: [model]}
";

/// A study of noise recordings, with these keys for its labels and its model.
pub fn study(labels: &str, model: &str) -> Study {
    let study = Study::empty();
    study.write("p.yaml", PIPELINE.replace("LABELS", labels).replace("MODEL", model));
    study
}

/// Four seconds of noise, of which the first channel is louder by `level` decibels.
pub fn record(study: &Study, name: &str, seed: usize, level: f64) {
    let channel = |at: usize, level: f64| -> Vec<i16> {
        let gain = 10.0 * 10_f64.powf(level / 20.0);
        edf::noise(4, 2 * seed + at).into_iter().map(|own| (f64::from(own) * gain) as i16).collect()
    };
    let signals = [("Cz", channel(0, level)), ("Pz", channel(1, 0.0))];
    study.write(&format!("eeg/{name}.edf"), edf::write(&signals, &[]));
}

/// `person` gives each one's cells and their level.
pub fn fill(study: &Study, headings: &str, people: usize, person: impl Fn(usize) -> (String, f64)) {
    let mut sheet = format!("subject,{headings}\n");
    for at in 0..people {
        let (cells, level) = person(at);
        sheet += &format!("p{at},{cells}\n");
        record(study, &format!("p{at}"), at, level);
    }
    study.write("sheet.csv", sheet);
}

pub fn metric(study: &Study, level: &str, metric: &str) -> f64 {
    let condition = format!("model = 'model' AND level = '{level}' AND metric = '{metric}'");
    study.number(&format!("SELECT value FROM metrics WHERE {condition}"))
}

fn report(study: &Study) -> String {
    study.ok(&["report", "lake"]);
    study.text("report.html")
}

#[test]
fn ridge_regression_predicts_a_score_and_later_people_get_their_own_metrics() {
    let study = study("column: phq, target: score", "model: linear, alpha: 1");
    fill(&study, "phq", 24, |at| (if at == 5 { 999 } else { at }.to_string(), at as f64));
    study.edit("sheet.csv", "p23,23", "p23,２３");
    assert_contains(&study.ok(&["run", "p.yaml"]), "MAE (95 % CI)");

    assert_eq!(study.sql("SELECT count(target), max(target) FROM subjects"), "23,23.0");
    assert!(metric(&study, "subject", "r2") > 0.9);
    let error = |role: &str| {
        let query = "SELECT avg(abs(value - true_value)) FROM subject_predictions WHERE role =";
        study.number(&format!("{query} '{role}'"))
    };
    let tested = metric(&study, "subject", "mae");
    assert_within(tested, error("test"), 1e-9);
    assert_eq!(study.sql("SELECT severity FROM audit WHERE kind = 'permutation'"), "info");
    assert_contains(&report(&study), "Predicted score");

    for (at, score) in [(30, 4), (31, 19)] {
        record(&study, &format!("p{at}"), at, f64::from(score));
        study.append("sheet.csv", &format!("p{at},{score}\n"));
    }
    study.pass("score", &[]);
    assert_within(metric(&study, "new_subject", "mae"), error("new"), 1e-9);
    assert_within(metric(&study, "subject", "mae"), tested, 1e-12);

    // This stays in the upper half, so only the score itself shows the change.
    study.pass("run", &[]);
    study.edit("sheet.csv", "p20,20", "p20,21");
    assert_contains(&study.pass("run", &[]), "model 1");

    study.edit("p.yaml", "linear, alpha: 1", "logistic");
    study.fails(&["run", "p.yaml"], 2, "for a score, use `linear`");
}

#[test]
fn one_pipeline_predicts_a_label_and_the_score_behind_it() {
    let people = |study: &Study| {
        fill(study, "phq", 24, |at| (if at == 5 { 999 } else { at }.to_string(), at as f64));
    };
    let alone = study("column: phq, threshold: 10, target: score", "model: linear, alpha: 1");
    people(&alone);
    alone.pass("run", &[]);

    let both = study("column: phq, threshold: 10", "model: linear, alpha: 1");
    people(&both);
    both.edit("p.yaml", "models: [model]", "models: [model, label]");
    both.append("p.yaml", "  label: {kind: train, input: features, model: logistic}\n");
    let printed = both.ok(&["run", "p.yaml"]);
    assert_contains(&printed, "MAE (95 % CI)");
    assert_contains(&printed, "AUROC (95 % CI)");

    assert_within(metric(&both, "subject", "mae"), metric(&alone, "subject", "mae"), 1e-9);
    let filled = "SELECT model, count(probability), count(value), max(true_value) \
                  FROM subject_predictions GROUP BY 1 ORDER BY 1";
    assert_eq!(both.sql(filled), "label,24,0,\nmodel,0,24,23.0");
    assert_eq!(both.sql("SELECT severity FROM audit WHERE kind = 'permutation'"), "info\ninfo");
    let page = report(&both);
    for part in ["Predicted score", "Mean absolute error", "Brier score", "False positive rate"] {
        assert_contains(&page, part);
    }

    // The label stays, so only the model of the score is fitted again.
    both.edit("sheet.csv", "p20,20", "p20,21");
    let computed = both.pass("run", &[]);
    assert!(computed.contains("model 1") && !computed.contains("label 1"), "{computed}");
    both.append("sheet.csv", "p20,22\n");
    both.pass("run", &[]);
    assert_eq!(both.sql("SELECT path FROM problems WHERE code = 'conflicting_labels'"), "p20.edf");
    assert_eq!(
        both.sql("SELECT DISTINCT model, people FROM metrics ORDER BY 1"),
        "label,23\nmodel,22"
    );

    both.append("p.yaml", "  last: {kind: compare, models: [label, model]}\n");
    both.fails(&["run", "p.yaml"], 2, "`model` predicts the score and `label` the label");
    both.edit("p.yaml", "kind: compare", "kind: calibrate");
    both.fails(&["run", "p.yaml"], 2, "`model` predicts a score");
}

#[test]
fn a_site_whose_scores_are_all_in_one_half_is_trained_on() {
    let study = study("target: score", "model: linear");
    study.edit("p.yaml", "folds: 3", "by: site");
    fill(&study, "label,site", 20, |at| (format!("{at},{}", at / 10), at as f64));
    study.pass("run", &[]);

    let roles = "SELECT role, count(*) FROM splits WHERE fold = 0 GROUP BY 1 ORDER BY 1";
    assert_eq!(study.sql(roles), "test,10\ntrain,8\nvalidation,2");
    assert_eq!(study.sql("SELECT DISTINCT people FROM metrics"), "20");
}

const SEVERITIES: [&str; 3] = ["none", "mild", "<b>severe"];

#[test]
fn several_classes_have_a_probability_each() {
    let study = study("target: classes", "model: logistic, c: 10");
    fill(&study, "label", 24, |at| (SEVERITIES[at % 3].to_owned(), (at % 3 * 8) as f64));
    study.pass("run", &[]);

    let right = "SELECT count(*) FROM subject_predictions JOIN subjects USING (subject) \
                 WHERE class = target AND class = true_class";
    assert_eq!(study.sql(right), "24");
    let total = "probabilities['none'] + probabilities['mild'] + probabilities['<b>severe']";
    assert_within(study.number(&format!("SELECT min({total}) FROM predictions")), 1.0, 1e-6);
    assert_within(metric(&study, "subject", "balanced_accuracy"), 1.0, 1e-9);

    let flow = "SELECT min(message) FROM audit WHERE kind = 'flow' AND stratum LIKE '%mild'";
    assert_eq!(study.sql(flow), "distinct people: 8 in class mild");

    let page = report(&study);
    assert_contains(&page, "<th>&lt;b&gt;severe");
    assert!(!page.contains("<b>severe"));

    study.append("p.yaml", "  decided: {kind: calibrate, models: model}");
    study.fails(&["run", "p.yaml"], 2, "needs `labels.target: binary`");
}

#[test]
fn every_network_learns_a_score_or_classes() {
    let stages = format!(
        "{GRAPH}
  eegnet: {{kind: train, model: eegnet, input: windows, filters: 2, filter_length: 40ms,
           training: &brief {{epochs: 1, max_batches: 1, batch_size: 4}}}}
  mddnet: {{kind: train, model: mddnet, input: windows, width: 8, heads: 1, training: *brief}}
  elpg: {{kind: train, model: elpg_dtfs, input: graph, sequence: 2, hidden: 8, without: prior,
         training: *brief}}
  e2mo: {{kind: train, model: e2mo, input: windows, training: *brief}}
  interview: {{kind: train, model: interview_transformer, input: windows, width: 8, heads: 1,
              training: *brief}}
  networks: {{kind: score, models: [eegnet, mddnet, elpg, e2mo, interview]}}
"
    );
    for (target, model, cell, [low, high]) in [
        ("score", "linear", "value", [40.0, 80.0]),
        ("classes", "logistic", "probabilities['70']", [0.0, 1.0]),
    ] {
        let study = study(&format!("target: {target}"), &format!("model: {model}"));
        study.edit("p.yaml", "length: 2s", "length: 2s, eeg: [resample: 200]");
        study.edit("p.yaml", "folds: 3", "holdout: [0.6, 0, 0.4]");
        study.append("p.yaml", &stages);
        fill(&study, "label", 6, |at| ((50 + at % 3 * 10).to_string(), (at % 3 * 3) as f64));
        study.pass("run", &[]);

        let means = study.numbers(&format!("SELECT avg({cell}) FROM predictions GROUP BY model"));
        assert_eq!(means.len(), 6);
        assert!(means.iter().all(|mean| low < *mean && *mean < high), "{target}: {means:?}");
    }
}

#[test]
fn a_model_that_is_kept_from_another_target_is_compared_on_nobody() {
    let study = study("threshold: 6", "model: logistic");
    let stages = "  kept: {kind: train, model: eegnet, input: windows, keep: true, filters: 2,
         filter_length: 40ms, training: {epochs: 1, max_batches: 1, batch_size: 4}}
  more: {kind: score, models: kept}
  versus: {kind: compare, models: [kept, model]}";
    study.append("p.yaml", stages);
    fill(&study, "label", 12, |at| (at.to_string(), at as f64));
    study.pass("run", &[]);

    study.edit("p.yaml", "threshold: 6", "target: score");
    study.edit("p.yaml", "logistic", "linear");
    study.pass("run", &[]);
    assert_eq!(study.sql("SELECT max(people), count(difference) FROM versus"), "0,0");
    let said = "SELECT message FROM audit WHERE kind = 'permutation' AND model = 'kept'";
    assert_contains(&study.sql(said), "--refit kept");
}

#[test]
fn each_visit_has_its_label_and_its_person_stays_in_one_fold() {
    let study = study("session: visit, threshold: 10", "model: logistic");
    let mut sheet = "subject,visit,label\n".to_owned();
    for at in 0..12 {
        // Everyone recovers, and nobody's third visit has a row.
        for (visit, score) in [(1, 20), (2, 4), (3, 12)] {
            record(&study, &format!("p{at}_ses0{visit}"), 10 * at + visit, f64::from(score));
        }
        sheet += &format!("p{at},Visit 1,20\np{at},2,4\n");
    }
    study.write("sheet.csv", sheet);
    study.pass("run", &[]);

    let visits = "SELECT session, label, role, count(*) FROM subject_predictions \
                  GROUP BY 1, 2, 3 ORDER BY 1";
    assert_eq!(study.sql(visits), "ses01,1,test,12\nses02,0,test,12\nses03,,test,12");
    assert_eq!(
        study.sql("SELECT count(*) FROM (SELECT DISTINCT subject, fold FROM predictions)"),
        "12"
    );
    assert_eq!(study.sql("SELECT DISTINCT people FROM metrics"), "12");
    assert_within(metric(&study, "subject", "auroc"), 1.0, 1e-9);
    assert_eq!(study.sql("SELECT count(*) FROM problems WHERE code = 'not_in_sheet'"), "12");
}

#[test]
fn a_covariate_is_an_input_and_the_gain_is_measured_over_it() {
    let study = study("target: score", "model: linear, alpha: 0.1");
    let age = |at: usize| 20 + at * 7 % 24;
    fill(&study, "label,Age,sex", 24, |at| {
        (format!("{},{},{}", age(at) + 8 * (at % 2), age(at), ["f", "m"][at % 2]), 0.0)
    });
    let gain = || study.number("SELECT value FROM audit WHERE kind = 'gain' AND name = 'age, sex'");
    study.pass("run", &[]);
    assert!(metric(&study, "subject", "r2") < 0.2 && gain() < -0.7);

    study.edit("p.yaml", "alpha: 0.1", "alpha: 0.1, covariates: [Age, sex]");
    study.pass("run", &[]);
    assert!(metric(&study, "subject", "r2") > 0.99 && gain().abs() < 0.05);

    study.edit("sheet.csv", "p0,20,20,f", "p0,20,,f");
    assert_contains(&study.pass("run", &[]), "model 1");
    assert_contains(
        &study.sql("SELECT flags FROM subject_predictions WHERE subject = 'p0'"),
        "no known age",
    );

    study.edit("p.yaml", "[Age, sex]", "[agee]");
    study.fails(&["run", "p.yaml"], 2, "did you mean `age`");
}

#[test]
fn harmonisation_removes_a_sites_offset_and_sees_no_test_person() {
    let study = study("positive: 1, negative: 0", "model: logistic");
    fill(&study, "label,site", 36, |at| {
        let site = at / 2 % 2;
        (format!("{},{site}", at % 2), (4 * (at % 2) + 20 * site) as f64)
    });
    study.pass("run", &[]);
    assert!(metric(&study, "subject", "auroc") < 0.85);

    study.edit("p.yaml", "logistic", "logistic, harmonise: site");
    study.pass("run", &[]);
    assert!(metric(&study, "subject", "auroc") > 0.95);

    let before = study.weight_digests("fold = 0");
    let tested = study.sql("SELECT min(subject) FROM splits WHERE fold = 0 AND role = 'test'");
    record(&study, &tested, 99, 30.0);
    assert_contains(&study.pass("run", &[]), "model 1");
    assert_eq!(study.weight_digests("fold = 0"), before);

    record(&study, "p50", 50, 0.0);
    study.append("sheet.csv", "p50,,7\n");
    study.pass("score", &[]);
    assert_contains(
        &study.sql("SELECT flags FROM subject_predictions WHERE subject = 'p50'"),
        "not harmonised",
    );
}
