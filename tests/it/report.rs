//! `report`, completions, and the library example. `tests/services` opens the report in a browser.

use crate::study::{BASELINE, Study};

#[test]
fn a_report_has_what_its_lake_has_and_keeps_text_as_text() {
    let study = Study::new(12);
    study.write("p.yaml", format!("name: <i>a & b</i>\n{BASELINE}"));
    study.write("eeg/sub-099_<script>.edf", "not a recording");
    let page = || (study.ok(&["report", "lake"]), study.text("report.html")).1;
    study.pass("run", &["--until", "windows"]);
    assert!(
        page().contains("Nothing has been audited")
            && page().contains("scalp maps")
            && !page().contains("ROC")
    );
    study.pass("run", &[]);
    let (page, auroc) = (
        page(),
        study.number("SELECT value FROM metrics WHERE level = 'subject' AND metric = 'auroc'"),
    );
    assert!(
        page.contains(&format!("<td>baseline<td>{auroc:.2} "))
            && page.contains("band-pass filtered from 1 to 40 Hz")
    );
    assert!(
        page.contains("sub-099_&lt;script&gt;.edf")
            && !page.contains("<script")
            && !page.contains("<i>")
    );
    study.fails(&["report", "absent"], 1, "there is no lake");
    assert!(study.ok(&["completions", "bash"]).contains("--confound"));
}

#[test]
fn the_library_example_runs_a_pipeline_and_queries_it() {
    let study = Study::new(12);
    let example =
        std::path::Path::new(env!("CARGO_BIN_EXE_neurolake")).with_file_name("examples/library");
    let output = std::process::Command::new(example)
        .arg("p.yaml")
        .current_dir(study.path(""))
        .output()
        .unwrap();
    let auroc = study.sql("SELECT value FROM metrics WHERE level = 'subject' AND metric = 'auroc'");
    assert_eq!(String::from_utf8_lossy(&output.stdout), format!("\"baseline\": {auroc}\n"));
}
