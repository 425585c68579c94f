//! Which pipeline a lake follows.

use super::{PEOPLE_SCORED, PREDICTIONS, Running, add_model, arrive, cohort, trained};
use crate::edf;
use crate::study::{PICK, Study, assert_contains};

const LABELS: &str = "SELECT subject, label FROM subjects WHERE subject < 'sub-050' ORDER BY 1";

fn swap_labels(study: &Study) {
    let swapped = "positive: control, negative: depressed";
    study.edit("p.yaml", "positive: depressed, negative: control", swapped);
}

#[test]
fn a_running_scorer_follows_a_later_run() {
    let study = trained();
    let mut scorer = Running::start(&study, &["score", "p.yaml", "--every", "500ms"]);
    scorer.next_with(&["nothing new"]);

    add_model(&study);
    swap_labels(&study);
    study.rename("participants.tsv", "second.tsv");
    study.edit("p.yaml", "participants.tsv", "second.tsv");
    study.write("participants.tsv", study.read("second.tsv"));
    study.pass("run", &[]);
    let labels = study.sql(LABELS);

    arrive(&study, 0);
    scorer.next_with(&["computed catalog 1"]);
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,13\nsecond,13");
    assert_eq!(study.sql(LABELS), labels);
}

#[test]
fn an_old_copy_of_the_pipeline_scores_as_the_lakes_does() {
    let study = trained();
    study.write("old.yaml", study.read("p.yaml"));
    add_model(&study);
    swap_labels(&study);
    study.pass("run", &[]);
    let labels = study.sql(LABELS);

    arrive(&study, 0);
    let output = study.call(&["score", "old.yaml"]);
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,13\nsecond,13");
    assert_eq!(study.sql(LABELS), labels);
    assert_contains(&output.err, "differs from that of the lake's last run in `labels`");

    // Only the file can say where a sheet is.
    study.write("second.tsv", study.read("participants.tsv"));
    study.edit("p.yaml", "participants.tsv", "second.tsv");
    study.pass("run", &[]);
    study.fails(&["score", "old.yaml"], 1, "second.tsv");
}

#[test]
fn a_second_pipeline_is_refused_and_a_moved_one_is_not() {
    let study = trained();
    study.ok(&["simulate", "other", "--subjects", "8", "--minutes", "0.1", "--seed", "5"]);
    let first = study.text("p.yaml");
    let elsewhere = first.replace("root: eeg", "root: other/eeg");
    let files = study.files("lake");

    for (name, pipeline, says) in [
        ("q.yaml", elsewhere.clone(), "is the lake of the pipeline `p`"),
        ("q.yaml", first.replace("baseline", "other"), "would replace its `baseline`"),
        ("other/p.yaml", elsewhere.clone(), "does not have the 12 eeg recordings"),
    ] {
        study.write(name, pipeline);
        study.fails(&["run", name], 1, says);
    }
    study.fails(&["score", "other/p.yaml"], 1, "does not have the 12 eeg recordings");
    let eyes = "lake: lake\nsources: {eye: {root: eye, match: '(?<subject>sub-\\d+)'}}";
    study.write("eye/p.yaml", eyes);
    study.fails(&["run", "eye/p.yaml"], 1, "none of the sources");
    assert_eq!(study.files("lake"), files);

    study.write("renamed.yaml", &first);
    assert!(!study.ok(&["run", "renamed.yaml"]).contains(" ran "));
    study.pass("run", &[]);
    study.rename("eeg", "moved");
    study.edit("p.yaml", "root: eeg", "root: moved");
    assert_eq!(study.pass("run", &[]), "");

    study.ok(&["run", "other/p.yaml", "--prune", "--until", "features"]);
    assert_eq!(study.sql("SELECT count(DISTINCT subject) FROM features"), "8");
}

#[test]
fn scoring_reads_recordings_as_training_did() {
    let study = cohort();
    study.edit("p.yaml", PICK, "      - pick: [Fp1, F3, F4]\n");
    for subject in 1..=12 {
        let name = format!("eeg/sub-{subject:03}_eeg.edf");
        study.edit_bytes(&name, |bytes| edf::set_unit(bytes, ""));
    }
    study.edit("p.yaml", "root: eeg,", "root: eeg, unit: uV,");
    study.pass("run", &[]);
    let predictions = study.sql(PREDICTIONS);
    let written = study.text("p.yaml");

    for other in ["unit: mV, rate: 100,", "unit: uV, rename: {F3: F4, F4: F3},"] {
        study.write("p.yaml", written.replace("unit: uV,", other));
        study.pass("score", &[]);
        assert_eq!(study.sql(PREDICTIONS), predictions, "with {other}");
    }
}

#[test]
fn scoring_takes_the_screen_of_the_training() {
    let study = cohort();
    let pipeline = "
lake: lake
sources:
  eye: {root: eye, match: '(?<subject>sub-\\d+)', screen: {distance_mm: 650}}
labels: {file: participants.tsv, subject: participant_id, column: group,
         positive: depressed, negative: control}
split: {folds: 2}
stages:
  windows: {kind: windows, length: 3s}
  features: {kind: features, input: windows, compute: [eye_movements]}
  baseline: {kind: train, model: logistic, input: features}
  scores: {kind: score, models: [baseline]}
";
    study.write("p.yaml", pipeline);
    study.pass("run", &[]);
    let predictions = study.sql(PREDICTIONS);

    study.edit("p.yaml", "650", "200");
    study.pass("score", &[]);
    assert_eq!(study.sql(PREDICTIONS), predictions);
}

#[test]
fn the_table_of_a_renamed_stage_is_dropped_and_a_copy_of_it_is_not() {
    let study = trained();
    let mut copy = std::process::Command::new("cp");
    assert!(
        copy.args(["-r", "theta", "theta_kept"])
            .current_dir(study.path("lake"))
            .status()
            .unwrap()
            .success()
    );
    let rows = study.sql("SELECT * FROM theta");
    let then = chrono::Utc::now().to_rfc3339();

    study.edit("p.yaml", "  theta:", "  slow:");
    let plan = study.ok(&["plan", "p.yaml"]);
    study.pass("run", &[]);
    study.fails(&["sql", "lake", "SELECT * FROM theta"], 1, "the lake has no table `theta`");
    assert_contains(&plan, "the table `theta`, which no stage writes");
    assert_eq!(study.sql("SELECT * FROM theta_kept"), rows);
    assert_contains(&study.csv(&["lake", "SELECT * FROM theta", "--as-of", &then]), &rows);

    study.edit("p.yaml", "  slow:", "  theta:");
    assert_eq!(study.pass("run", &[]), "theta 1");
    assert_eq!(study.sql("SELECT * FROM theta"), rows);
    study.ok(&["vacuum", "lake", "--retain", "0s", "--force"]);
    assert!(!study.path("lake/slow").exists());
}

#[test]
fn a_model_whose_input_was_renamed_scores_from_the_new_table() {
    let study = trained();
    study.edit("p.yaml", "  windows:", "  cut:");
    study.edit("p.yaml", "input: windows", "input: cut");
    assert_eq!(study.pass("run", &[]), "cut 12");

    arrive(&study, 0);
    assert_eq!(study.pass("score", &[]), "catalog 1, cut 1, features 1, theta 1, scores 1");
    study.pass("run", &["--lake", "fresh"]);
    let preparation = "SELECT preparation FROM models";
    assert_eq!(study.sql(preparation), study.sql_in("fresh", preparation));
}

#[test]
fn a_model_that_no_stage_fits_stays_until_it_is_pruned() {
    let study = trained();
    study.edit("p.yaml", "baseline", "renamed");
    let models = || study.sql("SELECT DISTINCT model FROM models ORDER BY 1");

    study.pass("run", &[]);
    assert_eq!(models(), "baseline\nrenamed");
    study.pass("run", &["--prune"]);
    assert_eq!(models(), "renamed");
}

#[test]
fn a_failing_query_holds_back_only_what_reads_it() {
    let study = cohort();
    // It divides by zero once there are 13 subjects.
    let stages = "stages:
  fragile: {kind: sql, query: 'SELECT 1 / (13 - count(*)) AS x FROM subjects'}
  after: {kind: sql, query: 'SELECT x FROM fragile'}";
    study.edit("p.yaml", "stages:", stages);
    study.pass("run", &[]);

    arrive(&study, 0);
    study.fails(&["score", "p.yaml"], 1, "stage `fragile`");
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,13");
    assert_eq!(study.sql("SELECT x FROM after"), "1");

    add_model(&study);
    study.fails(&["run", "p.yaml"], 1, "stage `fragile`");
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,13\nsecond,13");
}

#[test]
fn a_released_lake_is_not_scored_with_other_source_settings() {
    for (_, study) in crate::released::lakes::unpacked() {
        let written = study.text("p.yaml");
        let outline = study.read("lake/_pipeline.json");

        for (right, wrong, says) in [
            (
                "root: recordings/eeg",
                "root: recordings/eeg\n    rename: {F3: F4, F4: F3}",
                "`rename`",
            ),
            ("distance_mm: 650", "distance_mm: 200", "`screen`"),
        ] {
            study.write("p.yaml", written.replace(right, wrong));
            study.fails(&["score", "p.yaml"], 1, says);
        }
        assert_eq!(study.read("lake/_pipeline.json"), outline);
    }
}

#[test]
fn a_query_of_coverage_is_as_current_as_that_table() {
    let study = cohort();
    let query = "SELECT status, count(*) AS n FROM windows_coverage GROUP BY 1 ORDER BY 1";
    study.edit(
        "p.yaml",
        "stages:\n",
        &format!("stages:\n  used: {{kind: sql, query: '{query}'}}\n"),
    );
    study.pass("run", &[]);
    assert_eq!(study.sql("SELECT * FROM used"), "window,12");

    // A copy changes no window.
    study.write("eeg/sub-001_z.edf", study.read("eeg/sub-001_eeg.edf"));
    study.pass("score", &[]);
    assert_eq!(study.sql("SELECT * FROM used ORDER BY 1"), "duplicate,1\nwindow,12");
    assert_eq!(study.pass("run", &[]), "");
}

#[test]
fn a_group_that_both_tests_and_validates_is_refused() {
    let study = cohort();
    study.edit("p.yaml", "  folds: ${folds}", "  by: sex\n  test: [F]\n  validate: [f]");
    study.fails(&["plan", "p.yaml"], 2, "`f` is in `test` too");
}

#[test]
fn an_unknown_limit_of_vector_instructions_is_named() {
    let study = cohort();
    let run = study.command(&["run", "p.yaml"]).env("NEUROLAKE_SIMD", "avx").spawn().unwrap();
    assert_contains(&crate::study::finish(run).err, "NEUROLAKE_SIMD is `avx`");
}
