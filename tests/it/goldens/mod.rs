//! A stage's result does not change unless its version does.
//!
//! A lake reuses whatever has the right fingerprint. So code that changes a result must raise its
//! stage's `ALGORITHM`, or users' lakes would mix old rows with new ones. These tests run
//! `tests/golden/pipeline.yaml`, and compare each stage with its file in `tests/golden/results`.
//!
//! | The result | The version of the stage, or of one before it | The test | `make goldens` |
//! |---|---|---|---|
//! | same | same | passes | leaves the file |
//! | same, with more columns | same | fails | records |
//! | any | changed | fails | records |
//! | changed | same | fails | refuses, and writes nothing |

mod lake;
mod summary;
mod verdict;

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use self::verdict::{Golden, Goldens, Verdict};
use crate::schema;
use crate::study::{Study, entries, in_repository, is_recording};

const PIPELINE: &str = include_str!("../../golden/pipeline.yaml");
const SCORE_PIPELINE: &str = include_str!("../../golden/score.yaml");

fn stored(folder: &Path) -> Goldens {
    let mut goldens = Goldens::new();
    for file in entries(folder) {
        if let Some(stage) = file.strip_suffix(".txt") {
            let text = std::fs::read_to_string(folder.join(&file)).unwrap();
            goldens.insert(stage.to_owned(), Golden::parse(&text));
        }
    }
    goldens
}

/// What is wrong, as a line for each stage: the results that may not be recorded, and those that
/// wait to be.
fn findings(verdicts: &BTreeMap<String, Verdict>) -> (Vec<String>, Vec<String>) {
    let mut refused = Vec::new();
    let mut outdated = Vec::new();
    for (stage, verdict) in verdicts {
        match verdict {
            Verdict::Same => {}
            Verdict::Outdated(why) => outdated.push(format!("`{stage}`: {why}")),
            Verdict::Unversioned(differences) => refused.push(format!(
                "`{stage}` has another result under the same version. If that is meant, raise \
                 ALGORITHM of the stage whose code changed.\n  {}",
                differences.join("\n  ")
            )),
            Verdict::Follows(input) => refused.push(format!("`{stage}` changes with `{input}`.")),
        }
    }
    (refused, outdated)
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "the simulator's FFT rounds as on x86-64")]
fn no_result_changes_under_the_same_version() {
    let folder = in_repository("tests/golden/results");
    // Both have a cohort, a catalog and an audit, of which the main pipeline's count.
    let mut today = lake::run(SCORE_PIPELINE);
    today.extend(lake::run(PIPELINE));
    let verdicts = verdict::judge(&stored(&folder), &today);

    let (refused, outdated) = findings(&verdicts);
    assert!(refused.is_empty(), "{}", refused.join("\n"));
    if !is_recording("goldens") {
        assert!(outdated.is_empty(), "run `make goldens`:\n{}", outdated.join("\n"));
        return;
    }

    // A file that still agrees is left alone, so that small changes cannot add up unseen.
    for (stage, _) in verdicts.iter().filter(|(_, verdict)| **verdict != Verdict::Same) {
        let path = folder.join(format!("{stage}.txt"));
        match today.get(stage) {
            Some(golden) => std::fs::write(path, golden.to_string()).unwrap(),
            None => std::fs::remove_file(path).unwrap(),
        }
    }
}

#[test]
fn every_kind_of_stage_and_every_model_has_a_golden() {
    let mut stages = serde_json::Map::new();
    for text in [PIPELINE, SCORE_PIPELINE] {
        let pipeline: Value = serde_saphyr::from_str(text).unwrap();
        stages.extend(pipeline["stages"].as_object().unwrap().clone());
    }
    let schema = Study::empty().json(&["schema"]);
    let kinds = schema::stage_tags(&schema);

    let has_tags = |stage: &Value, tags: &BTreeMap<&str, &str>| {
        tags.iter().all(|(key, word)| stage[key] == *word)
    };
    for tags in &kinds {
        assert!(
            stages.values().any(|stage| has_tags(stage, tags)),
            "add a stage with {tags:?} to tests/golden/pipeline.yaml, and run `make goldens`"
        );
    }

    // The other way round, which shows that the schema was read in full.
    for (name, stage) in &stages {
        let matches = kinds.iter().filter(|tags| has_tags(stage, tags));
        let tag_counts: Vec<usize> = matches.map(BTreeMap::len).collect();
        assert_eq!(tag_counts, [if stage["kind"] == "train" { 2 } else { 1 }], "`{name}`");
    }

    // Only its predictions show how a stored model is applied.
    for (name, _) in stages.iter().filter(|(_, stage)| stage["kind"] == "train") {
        let scores_it = |stage: &Value| stage["kind"] == "score" && stage["models"][0] == **name;
        assert!(stages.values().any(scores_it), "give `{name}` a `score` stage of its own");
    }
}
