//! Who is who and who is depressed: ids, scores, what `init` makes of a folder, and the ready
//! pipelines on their cohorts' layouts.

use crate::edf;
use crate::study::{Study, assert_contains, in_repository};

const CAP: [&str; 26] = [
    "Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "FC3", "FCz", "FC4", "T7", "C3", "Cz", "C4", "T8",
    "CP3", "CPz", "CP4", "P7", "P3", "Pz", "P4", "P8", "O1", "Oz", "O2",
];

/// A recording for each name, in `data`.
fn with_files(names: impl IntoIterator<Item = impl AsRef<str>>) -> Study {
    let study = Study::empty();
    for (seed, name) in names.into_iter().enumerate() {
        study.write(&format!("data/{}.edf", name.as_ref()), edf::of_noise(&CAP[..2], 4, seed));
    }
    study
}

/// Takes each file's name for its subject, and `score` in this sheet for the label.
fn run(study: &Study, rows: &str, keys: &str) {
    study.write("sheet.csv", format!("subject,score\n{rows}"));
    let pipeline = format!(
        "lake: lake\nsources:\n  eeg: {{root: data, match: '(?<subject>[^/]+)\\.edf'}}\n\
         labels: {{file: sheet.csv, column: score, threshold: 10, {keys}}}\n\
         stages:\n  windows: {{kind: windows, length: 4s}}\n"
    );
    study.write("p.yaml", pipeline);
    study.pass("run", &[]);
}

/// Each subject's label, or `x`.
fn labels(study: &Study) -> String {
    let query = "SELECT coalesce(label::text, 'x') FROM subjects ORDER BY subject";
    study.sql(query).replace('\n', "")
}

fn warnings(study: &Study) -> String {
    study.sql("SELECT code, message FROM problems WHERE severity = 'warning' ORDER BY 1, 2")
}

#[test]
fn a_code_for_a_missing_score_makes_no_one_depressed_or_healthy() {
    let study = with_files(["P1", "P2", "P3", "P4", "P5"]);
    let rows = "P1,2\nP2,14\nP3,63\nP4,999\nP5,-9\n";

    run(&study, rows, "");
    assert_eq!(labels(&study), "011xx");
    assert_contains(&warnings(&study), "confirm it with `missing: [-9, 999]`");

    run(&study, rows, "missing: [999.0, -9, 14]");
    assert_eq!((labels(&study), warnings(&study)), ("0x1xx".to_owned(), String::new()));

    run(&study, rows, "missing: 999");
    assert_eq!(labels(&study), "011x0");
    assert_contains(&warnings(&study), "count as scores: -9");
}

#[test]
fn ids_meet_in_any_spelling_unless_the_sheet_tells_them_apart() {
    let study = with_files(["sub-001", "sub-01", "sub-002", "sub-003"]);
    let persons = "SELECT count(DISTINCT person) FROM subjects";

    run(&study, "SUB_1,14\nsub-02,2\n3,20\n", "");
    assert_eq!((labels(&study), study.sql(persons)), ("1011".to_owned(), "3".to_owned()));
    assert_contains(
        &warnings(&study),
        "`sub-001` and `sub-01` differ only in spelling, and count as one",
    );

    run(&study, "sub-001,14\nsub-01,2\nsub-002,2\nsub-003,20\n", "");
    assert_eq!((labels(&study), study.sql(persons)), ("1010".to_owned(), "4".to_owned()));
    assert_contains(&warnings(&study), "count as two people");
}

#[test]
fn ids_that_hold_a_session_are_reported() {
    let study = with_files(["P1_pre", "P1_post", "P2_pre"]);
    run(&study, "P1_pre,14\nP1_post,12\nP2_pre,2\n", "");
    assert_contains(&warnings(&study), "`P1_post` and `P1_pre` count as two people");
}

/// Runs what `init` writes as far as the windows, and returns what it said.
fn init(study: &Study) -> String {
    let said = study.ok(&["init", "data", "--output", "p.yaml"]);
    study.pass("run", &["--lake", "lake", "--until", "eeg_windows"]);
    said
}

#[test]
fn init_finds_four_people_in_eight_files() {
    let layouts: [fn(usize, usize) -> String; 3] = [
        |who, when| format!("{}_{}_0{}", ["MDD", "HC"][who / 2], ["pre", "post"][when], who % 2),
        |who, when| format!("eyes_{}/P0{who}", ["open", "closed"][when]),
        |who, when| format!("T{when}_P0{who}"),
    ];
    for layout in layouts {
        let study = with_files((0..8).map(|file| layout(file / 2, file % 2)));
        let said = init(&study);
        assert_contains(&said, "8 eeg recordings of 4 subjects");
        assert!(!said.contains("`match`"), "{said}");

        let sittings = "SELECT count(DISTINCT concat(session, task)) FROM recordings \
                        JOIN subjects USING (subject) GROUP BY person";
        assert_eq!(study.numbers(sittings), [2.0; 4]);
    }
}

#[test]
fn init_takes_labels_from_folders_and_says_what_it_is_unsure_of() {
    let study = with_files(["ADHD/v1p", "ADHD/v2p", "Control/v1p", "Control/v2p"]);
    assert_contains(
        &init(&study),
        "2 positive and 2 negative subjects, by their paths, in which `ADHD` is positive",
    );
    assert_eq!(labels(&study), "1100");

    let study = with_files(["berlin/P1", "paris/P1", "paris/P2"]);
    study.write("data/paris/P3.bdf", "");
    let said = init(&study);
    assert_contains(&said, "To do: `berlin/P1.edf` and `paris/P1.edf` count as one person's");
    assert_contains(&said, "such as `paris/P3.bdf` look like eeg recordings too");
}

#[test]
fn init_keeps_all_of_a_cap_that_is_numbered_in_bundles() {
    let names: Vec<String> =
        (0..128).map(|at| format!("{}{}", ["A", "B", "C", "D"][at / 32], at % 32 + 1)).collect();
    let study = Study::empty();
    study.write(
        "data/P01.edf",
        edf::of_noise(&names.iter().map(String::as_str).collect::<Vec<_>>(), 4, 0),
    );
    init(&study);
    assert_eq!(study.sql("SELECT cardinality(eeg_channels) FROM eeg_windows"), "128");
}

#[test]
fn a_bipolar_pair_is_picked_by_both_its_electrodes_and_never_by_the_first() {
    let study = Study::empty();
    study.write("data/P01.edf", edf::of_noise(&["Fp1-F3", "F3-C3", "Fz-Cz", "Cz-Pz"], 4, 0));
    init(&study);
    study.append("p.yaml", "  pair: {kind: windows, length: 4s, eeg: [pick: Fz-Cz]}\n");
    study.append("p.yaml", "  site: {kind: windows, length: 4s, eeg: [pick: Fz]}\n");
    study.call(&["run", "p.yaml", "--lake", "lake"]);

    assert_eq!(study.sql("SELECT channel_names[3] FROM recordings"), "Fz-Cz");
    assert_eq!(study.sql("SELECT eeg_channels[3] FROM eeg_windows"), "Fz-Cz (bipolar)");
    assert_eq!(study.sql("SELECT eeg_channels[1] FROM pair"), "Fz-Cz");
    assert_eq!(study.sql("SELECT status FROM site_coverage"), "missing_channel");
}

fn run_ready(study: &Study, pipeline: &str) {
    study.write(
        "p.yaml",
        std::fs::read(in_repository(&format!("pipelines/{pipeline}.yaml"))).unwrap(),
    );
    study.pass("run", &["--lake", "lake", "--set", "data=data", "--until", "windows"]);
}

#[test]
fn ds003478_keeps_people_whose_events_have_only_codes() {
    let study = Study::empty();
    study.write("data/participants.tsv", "participant_id\tBDI\nsub-1\t25\nsub-2\t2\n");
    study.write("data/task-Rest_eeg.json", r#"{"PowerLineFrequency": 60}"#);
    for (person, kinds) in
        [(1, ["STATUS"; 2]), (2, ["Eyes Open: Every 500 ms", "Eyes Closed: Every 500 ms"])]
    {
        let mut events = "onset\tduration\ttrial_type\tvalue\n0\tn/a\tSTATUS\t17\n".to_owned();
        for at in 0..20 {
            let value = [[2, 12], [1, 11]][at / 10][at % 2];
            events += &format!("{}\tn/a\t{}\t{value}\n", 1.0 + at as f64 / 2.0, kinds[at / 10]);
        }

        let stem = format!("data/sub-{person}/eeg/sub-{person}_task-Rest");
        study.write(&format!("{stem}_events.tsv"), events);
        study.write(&format!("{stem}_eeg.edf"), edf::of_noise(&CAP, 12, person));
    }

    run_ready(&study, "ds003478");
    let windows = study.sql("SELECT subject, task, start_s FROM windows ORDER BY 1, 3");
    assert_eq!(windows, "sub-1,Open,1.0\nsub-1,Closed,6.0\nsub-2,Open,1.0\nsub-2,Closed,6.0");
}

#[test]
fn tdbrain_reads_either_heading_of_ids_and_only_the_resting_tasks() {
    let study = Study::empty();
    for (seed, task) in ["restEC", "restEO", "oddball"].into_iter().enumerate() {
        let path = format!("data/sub-88/ses-1/eeg/sub-88_ses-1_task-{task}_eeg.edf");
        study.write(&path, edf::of_noise(&CAP, 4, seed));
    }

    for (heading, indication, label) in
        [("participants_ID", "HEALTHY", "0"), ("TDBRAIN_ID", "MDD", "1")]
    {
        study.write(
            "data/participants.tsv",
            format!("{heading}\tindication\nsub-88\t{indication}\n"),
        );
        run_ready(&study, "tdbrain");
        assert_eq!(labels(&study), label);
    }
    assert_eq!(study.sql("SELECT task FROM windows ORDER BY 1"), "restEC\nrestEO");
}
