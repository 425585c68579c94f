//! Neuroscan, Curry, Nihon Kohden and GDF recordings, as `init`, `inspect` and a run meet them.

use crate::study::{Study, assert_contains, files_below, in_repository};

/// Copies all files of a sample recording into `data`, under another name.
fn copy(study: &Study, sample: &str, name: &str) {
    for path in files_below(&in_repository("tests/reference/formats")) {
        let own = path.file_name().unwrap().to_str().unwrap();
        if let Some(ending) = own.strip_prefix(&format!("{sample}.")) {
            study.write(&format!("data/{name}.{ending}"), std::fs::read(&path).unwrap());
        }
    }
}

#[test]
fn init_and_inspect_find_each_format() {
    for (sample, extension, format) in [
        ("wide", "cnt", "neuroscan"),
        ("seven", "dap", "curry"),
        ("eight", "cdt", "curry"),
        ("two_blocks", "EEG", "nihon_kohden"),
        ("second", "gdf", "gdf"),
    ] {
        let study = Study::empty();
        for name in ["sub-01", "sub-02", "sub-03"] {
            copy(&study, sample, name);
        }

        let said = study.ok(&["init", "data", "--output", "p.yaml"]);
        assert_contains(&said, "3 eeg recordings of 3 subjects");
        assert_contains(&study.text("p.yaml"), extension);

        let found = study.json(&["inspect", &format!("data/sub-01.{extension}"), "--json"]);
        assert_eq!(found["format"], format);
        assert_eq!(found["events"][0]["onset_s"], 0.4);
    }
}

#[test]
fn a_run_follows_companions_and_takes_no_data_file_for_a_recording() {
    let study = Study::empty();
    for (sample, name) in [("eight", "a"), ("two_blocks", "b"), ("header", "header")] {
        copy(&study, sample, name);
    }
    copy(&study, "two_blocks", "passed-over");
    let source = r"{root: data, match: '^(?<subject>a|b|header)\.(cdt|EEG|vhdr)$'}";
    study.write("p.yaml", format!("lake: lake\nsources: {{eeg: {source}}}"));

    assert_eq!(study.pass("run", &[]), "catalog 3");
    assert_eq!(study.sql("SELECT path FROM problems WHERE code = 'unmatched'"), "passed-over.EEG");
    assert!(study.files_with("lake", "Surname").is_empty());

    study.edit("data/a.cdt.cef", "eyes closed", "eyes shut");
    study.edit("data/b.21E", "=Cz", "=FCz");
    assert_eq!(study.pass("run", &[]), "catalog 2");
    assert_eq!(study.sql("SELECT onset_s FROM events WHERE description = 'eyes shut'"), "1.2");
}
