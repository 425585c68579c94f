//! Texts in a sheet, and a sentence encoder's vectors of them.

use crate::compare::distinct;
use crate::study::{AUROC, Study, assert_contains, files_below, in_repository};

pub const ANSWERS: &str = "
lake: lake
vars: {weights: tiny-bert}
sources:
  transcript: {root: ., match: '^answers.csv$', sheet: {subject: id, text: answer}}
labels: {file: answers.csv, subject: id, column: phq9, threshold: 10}
split: {folds: 2, validation: 0}
arrivals: {settle: 0s, wait: 0s}
stages:
  windows: {kind: windows, length: 1h}
  vectors: {kind: text_embeddings, input: windows, weights: '${weights}'}
  text: {kind: train, model: logistic, input: vectors}
  scores: {kind: score, models: [text]}
";

/// Gives a study the folder `tiny-bert`.
pub fn add_encoder(study: &Study) {
    let folder = in_repository("tests/reference");
    for path in files_below(&folder.join("tiny-bert")) {
        let name = path.strip_prefix(&folder).unwrap().to_str().unwrap();
        study.write(name, std::fs::read(&path).unwrap());
    }
}

/// People whose answers tell their label only after the 40th word.
pub fn answers(people: usize, pipeline: &str) -> Study {
    let mut sheet = "id,answer,phq9,age\n".to_owned();
    for person in 0..people {
        let (mood, score) = [("well good well", 3), ("tired empty alone", 17)][person % 2];
        let start = "i think we went home ".repeat(8);
        sheet += &format!("p{person},\"{start}\n{mood}, {mood}\",{score},{}\n", 20 + person);
    }

    let study = Study::empty();
    study.write("answers.csv", sheet);
    study.write("p.yaml", pipeline);
    add_encoder(&study);
    study
}

#[test]
fn a_sheets_texts_reach_a_linear_model_and_a_new_row_costs_one_rows_work() {
    let study = answers(8, ANSWERS);
    study.pass("run", &[]);
    assert_eq!(study.number(AUROC), 1.0);
    let shape = "SELECT DISTINCT fold, role, cardinality(text_embedding) FROM vectors";
    assert_eq!(study.sql(shape), "0,new,20");

    // The sheet's texts are no covariate.
    let subjects = study.csv(&["lake", "SELECT * FROM subjects"]);
    assert!(subjects.contains("age") && !subjects.contains("tired"), "{subjects}");

    // A text stays text, whatever it looks like.
    study.edit("answers.csv", "age\n", "age\na/b#c,\"[{1 --> 2}] tired\",,\nmute,,,\n,lost,,\n");
    assert_contains(&study.pass("score", &[]), "catalog 2, windows 1, vectors 1");
    assert_eq!(study.sql("SELECT text FROM windows WHERE subject = 'a/b#c'"), "[{1 --> 2}] tired");
    let errors = "SELECT path, code FROM problems WHERE severity = 'error' ORDER BY 1";
    assert_eq!(study.sql(errors), "answers.csv,no_subject\nanswers.csv#subject=mute,empty");

    study.edit("answers.csv", "a/b#c,", "other,");
    study.pass("score", &[]);
    assert_eq!(study.sql("SELECT subject FROM predictions WHERE role = 'new'"), "other");

    study.edit("answers.csv", "id,answer", "id,answers");
    study.fails(&["run", "p.yaml"], 1, "answers.csv: no column is headed `answer`; did you mean");
}

#[test]
fn several_columns_are_tasks_and_a_sheet_out_of_reach_keeps_its_rows() {
    let pipeline = r"
lake: lake
sources: {transcript: {root: sheets, match: '\.csv$', sheet: {subject: id, text: [mood, sleep], session: visit}}}
stages: {windows: {kind: windows, length: 1h}}
";
    let study = Study::empty();
    study.write("p.yaml", pipeline);
    study.write("sheets/a/1.csv", "ID;Visit;mood;sleep\nx;1;one;two\nx;1;three;four\n");
    study.write("sheets/b/2.csv", "id,visit,mood,sleep\ny,,five,six\n");
    let expected = "x,1,mood,one\nx,1,mood,three\nx,1,sleep,four\nx,1,sleep,two\n\
                    y,,mood,five\ny,,sleep,six";
    let texts = "SELECT subject, session, task, text FROM windows ORDER BY 1, 3, 4";
    study.pass("run", &[]);
    assert_eq!(study.sql(texts), expected);

    study.remove("sheets/b/2.csv");
    study.pass("run", &[]);
    assert_eq!(study.sql(texts), expected);
    assert_eq!(study.sql("SELECT count(*) FROM problems WHERE code = 'missing'"), "2");
}

#[test]
fn other_weights_are_refused_by_score_and_computed_anew_by_run() {
    let study = answers(8, ANSWERS);
    study.pass("run", &[]);
    study.edit_bytes("tiny-bert/model.safetensors", |bytes| *bytes.last_mut().unwrap() ^= 0x80);
    study.fails(&["score", "p.yaml"], 1, "`tiny-bert` is not what `vectors` was computed with");
    assert_contains(&study.pass("run", &[]), "vectors 8, text 1");

    study.edit("tiny-bert/modules.json", "Normalize", "Dense");
    study.fails(
        &["run", "p.yaml"],
        1,
        "modules.json: the module `sentence_transformers.models.Dense`",
    );
    study.edit("tiny-bert/config.json", "\"bert\"", "\"mpnet\"");
    study.fails(&["run", "p.yaml"], 1, "\"mpnet\" is not supported");
}

/// With its words learned from scratch, and with the encoder's vectors.
fn assert_interview_transformer_reads_late_words(settings: &str) {
    let model = format!(
        "model: interview_transformer, input: windows, width: 8, heads: 1, without: cross_attention, {settings}
         training: {{epochs: 20, learning_rate: 0.01}}"
    );
    let study = answers(8, &ANSWERS.replace("model: logistic, input: vectors", &model));
    study.pass("run", &[]);
    assert_eq!(study.number(AUROC), 1.0);
    assert_eq!(distinct(&study.numbers("SELECT round(probability, 5) FROM predictions")), 4);
}

#[test]
fn the_interview_transformer_reads_words_past_its_tokens() {
    assert_interview_transformer_reads_late_words("");
}

#[test]
fn the_interview_transformer_reads_an_encoders_vectors() {
    assert_interview_transformer_reads_late_words("text: vectors,");
}
