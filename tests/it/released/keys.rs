//! The released keys and words of the pipeline file, and the released pipelines.
//!
//! A key is named by its path in the file, like `stages.*[kind=train,model=e2mo].size = tiny`. So
//! it does not matter how the schema is put together, or what it calls its definitions. A list
//! adds nothing to a path, since one value may stand for a list of one.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Names, assert_still_there};
use crate::schema::{forms, tags};
use crate::study::{Study, in_repository};

/// Adds every key and word that `schema` allows at `path`.
fn add_keys(names: &mut Names, root: &Value, path: &str, schema: &Value) {
    for form in forms(root, schema) {
        let tags: BTreeSet<String> =
            tags(&form).iter().map(|(key, word)| format!("{key}={word}")).collect();
        let mut path = path.to_owned();
        if !tags.is_empty() {
            path += &format!("[{}]", tags.into_iter().collect::<Vec<_>>().join(","));
        }

        for part in form {
            let words = part["enum"].as_array().into_iter().flatten().chain(part.get("const"));
            names.extend(words.filter_map(Value::as_str).map(|word| format!("{path} = {word}")));

            for (key, value) in part["properties"].as_object().into_iter().flatten() {
                // A tag is in the path already.
                if value.get("const").is_none() {
                    let below = if path.is_empty() { key.clone() } else { format!("{path}.{key}") };
                    add_keys(names, root, &below, value);
                    names.insert(below);
                }
            }
            if part["items"].is_object() {
                add_keys(names, root, &path, &part["items"]);
            }
            if part["additionalProperties"].is_object() {
                add_keys(names, root, &format!("{path}.*"), &part["additionalProperties"]);
            }
        }
    }
}

#[test]
fn every_pipeline_key_and_word_is_still_there() {
    let schema = Study::empty().json(&["schema"]);
    let mut names = Names::new();
    add_keys(&mut names, &schema, "", &schema);
    assert_still_there("keys.txt", &names);
}

#[test]
fn the_released_pipelines_pass_their_checks() {
    Study::empty().assert_pipelines_pass_their_checks(&in_repository("tests/released/pipelines"));
}
