//! The ways out and back: answers as Arrow, and predictions that another program made.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::DataType;
use arrow::ipc::reader::StreamReader;

use crate::designs;
use crate::study::{Study, assert_contains};

const STAGES: &str = "
  outside: {kind: train, model: external, input: windows, file: outside.csv}
  outside_scores: {kind: score, models: [outside]}
  versus: {kind: compare, models: [baseline, outside]}
";

/// A study whose baseline has run, and whose pipeline now also wants `outside.csv`.
fn study() -> Study {
    let study = Study::new(12);
    study.pass("run", &[]);
    study.append("p.yaml", STAGES);
    study
}

fn metrics(study: &Study, model: &str) -> String {
    study.sql(&format!(
        "SELECT * EXCLUDE (model) FROM metrics WHERE model = '{model}' ORDER BY 1, 2, 3"
    ))
}

#[test]
fn a_models_own_predictions_brought_back_get_its_metrics() {
    let study = study();
    study.fails(&["run", "p.yaml"], 1, "`run --until windows` gives");

    let own = "SELECT * FROM predictions WHERE role = 'test' AND model = 'baseline'";
    study.write("outside.csv", study.csv(&["lake", own]));
    study.pass("run", &[]);
    assert!(metrics(&study, "baseline").lines().count() > 10);
    assert_eq!(metrics(&study, "outside"), metrics(&study, "baseline"));
    assert!(study.number("SELECT count(*) FROM versus WHERE model_b = 'outside'") > 0.0);
    assert_eq!(study.pass("run", &[]), "");

    // The two unlabelled people have no prediction, and that is no fault.
    let unscored = "SELECT severity FROM problems WHERE code = 'not_scored'";
    assert_eq!(study.sql(unscored), "info\ninfo");
    let leaks = "SELECT message FROM audit WHERE kind = 'leakage' AND model = 'outside'";
    assert_contains(&study.sql(leaks), "cannot be checked");
    study.ok(&["report", "lake"]);
    assert_contains(&study.text("report.html"), "trained with other software");

    // Another content is another model, and Parquet is told by its content.
    let inverse = "SELECT fold, subject, 1 - label AS probability \
                   FROM splits JOIN subjects USING (subject) WHERE role = 'test'";
    study.ok(&["sql", "lake", inverse, "--format", "parquet", "--output", "outside.csv"]);
    study.pass("run", &[]);
    let auroc = "SELECT DISTINCT value FROM metrics WHERE model = 'outside' AND metric = 'auroc'";
    assert_eq!(study.number(auroc), 0.0);

    // Scoring needs the lake alone.
    study.remove("outside.csv");
    study.write("eeg/sub-090_eeg.edf", study.stranger(0));
    study.pass("score", &[]);
    assert_eq!(study.number(auroc), 0.0);
}

#[test]
fn people_whom_no_fold_tests_are_not_lost() {
    // Site `a` trains and is mostly positive, and site `b` is the reverse.
    let study = designs::study("positive: 1, negative: 0", "model: logistic");
    study.edit("p.yaml", "folds: 3", "by: site, test: [b]");
    designs::fill(&study, "label,site", 32, |at| {
        let is_positive = (at < 16) != (at % 16 < 3);
        (format!("{},{}", i32::from(is_positive), ["a", "b"][at / 16]), 0.0)
    });
    study.pass("run", &[]);
    study.append("p.yaml", &STAGES.replace("baseline", "model"));

    let attrition = |left_out: &str| {
        let tested = "SELECT fold, subject, 0.5 AS probability FROM splits WHERE role = 'test'";
        let query = format!("{tested} AND subject <> '{left_out}'");
        study.write("outside.csv", study.csv(&["lake", &query]));
        study.ok(&["run", "p.yaml"]);
        study.sql("SELECT message FROM audit WHERE kind = 'attrition' AND model = 'outside'")
    };
    assert_contains(&attrition("nobody"), "scores every person whom it is to test");
    assert_contains(&attrition("p16"), "loses 1 of 16 positive and 0 of 16 negative");
}

#[test]
fn a_file_with_one_wrong_row_is_refused_whole() {
    let study = study();
    let first = |role: &str| {
        study.sql(&format!("SELECT min(subject) FROM splits WHERE fold = 0 AND role = '{role}'"))
    };
    let tested = first("test");
    let unlabelled = study.sql("SELECT min(subject) FROM subjects WHERE label IS NULL");
    let id = study.sql(&format!("SELECT recording_id FROM recordings WHERE subject = '{tested}'"));

    let header = "fold,subject,recording_id,window_index,start_s,probability";
    let good = format!("{header}\n0,{tested},{id},0,0,0.5\n");
    let cases = [
        (format!("0,{},,,,0.5", first("train")), "test people of fold 0, and has the role `train`"),
        (format!("0,{},,,,0.5", first("validation")), "has the role `validation`"),
        (format!("0,{unlabelled},,,,0.5"), "is not in the split"),
        (format!("1,,{id},1,,0.5"), "not among the test people of fold 1"),
        (format!("3,{tested},,,,0.5"), "no fold 3"),
        (format!("-1,{tested},,,,0.5"), "`fold` is `-1`"),
        ("0,nobody,,,,0.5".to_owned(), "has no subject `nobody`"),
        (format!("0,{unlabelled},{id},1,,0.5"), "not of"),
        (format!("0,,{id},99,,0.5"), "no such window"),
        (format!("0,,{id},1,4,0.5"), "no such window"),
        (format!("0,{tested},,1,,0.5"), "needs its `recording_id`"),
        (format!("0,{tested},,,,0.5"), "an earlier row"),
        (format!("0,,{id},1,,1.5"), "not from 0 to 1"),
        (format!("0,,{id},1,,NaN"), "not from 0 to 1"),
        (format!("0,,{id},1,,"), "`probability` is empty"),
    ];
    for (row, says) in cases {
        study.write("outside.csv", format!("{good}{row}\n"));
        let output = study.call(&["run", "p.yaml"]);
        output.assert_failed(1, says);
        assert_contains(&output.err, "stage `outside`: outside.csv: row 3");
    }
    assert_eq!(study.number("SELECT count(*) FROM models WHERE model = 'outside'"), 0.0);

    // A part of the test windows is taken, with a warning.
    study.write("outside.csv", good);
    let output = study.call(&["run", "p.yaml", "--until", "outside_scores"]);
    assert_contains(&output.err, "has predictions for 1 of the 60 test windows");
    assert_contains(&output.out, "warning (not_scored)");

    study.append("p.yaml", "  decisions: {kind: calibrate, models: [outside]}\n");
    study.fails(&["run", "p.yaml"], 2, "no predictions for validation people");
}

#[test]
fn an_arrow_stream_has_plain_strings_and_a_schema_even_without_rows() {
    let study = Study::new(6);
    study.pass("run", &["--until", "windows"]);
    let read = |query: &str| {
        let output = study.command(&["sql", "lake", query, "--format", "arrow"]).output().unwrap();
        let reader = StreamReader::try_new(&output.stdout[..], None).unwrap();
        (reader.schema(), reader.map(Result::unwrap).collect::<Vec<RecordBatch>>())
    };

    let (_, batches) = read("SELECT min(subject), array_agg(subject) FROM subjects");
    assert_eq!(batches[0].column(0).as_string::<i32>().value(0), "sub-001");
    assert_eq!(batches[0].column(1).as_list::<i32>().values().as_string::<i32>().iter().len(), 6);

    let (schema, batches) = read("SELECT subject FROM windows WHERE false");
    assert_eq!(schema.field(0).data_type(), &DataType::Utf8);
    assert!(batches.iter().all(|batch| batch.num_rows() == 0));
}
