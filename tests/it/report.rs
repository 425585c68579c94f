//! `report`, completions, and the library example. `tests/services` opens the report in a browser.

use std::path::Path;
use std::process::Command;

use crate::study::{AUROC, BASELINE, Study, assert_contains};

#[test]
fn a_report_has_what_its_lake_has_and_keeps_text_as_text() {
    let study = Study::new(12);
    study.write("p.yaml", format!("name: <i>a & b</i>\n{BASELINE}"));
    study.write("eeg/sub-099_<script>.edf", "not a recording");
    let report = || {
        study.ok(&["report", "lake"]);
        study.text("report.html")
    };

    study.pass("run", &["--until", "windows"]);
    let page = report();
    assert_contains(&page, "Nothing has been audited");
    assert_contains(&page, "scalp maps");
    assert!(!page.contains("ROC"));

    study.pass("run", &[]);
    let page = report();
    assert_contains(&page, &format!("<td>baseline<td>{:.2} ", study.number(AUROC)));
    assert_contains(&page, "band-pass filtered from 1 to 40 Hz");
    assert_contains(&page, "sub-099_&lt;script&gt;.edf");
    assert!(!page.contains("<script") && !page.contains("<i>"));

    study.fails(&["report", "absent"], 1, "there is no lake");
}

#[test]
fn completions_know_the_flags() {
    assert_contains(&Study::empty().ok(&["completions", "bash"]), "--confound");
}

#[test]
fn the_library_example_runs_a_pipeline_and_queries_it() {
    let study = Study::new(12);
    let example = Path::new(env!("CARGO_BIN_EXE_neurolake")).with_file_name("examples/library");
    let output = Command::new(example).arg("p.yaml").current_dir(study.path("")).output().unwrap();

    let expected = format!("\"baseline\": {}\n", study.sql(AUROC));
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
}
