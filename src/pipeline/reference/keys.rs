//! The page of pipeline keys, written from the file's JSON Schema: a section for each definition,
//! and one for each kind of stage and each model.

use serde_json::{Value, json};

use super::NOTICE;

pub fn page(schema: &Value) -> String {
    let mut page = format!(
        "# Pipeline keys\n\n{NOTICE}\n\n[Pipelines](pipelines.md) explains the file as a whole.\n"
    );
    page += &section("Top level", schema);

    for (name, definition) in entries(&schema["$defs"]) {
        if name == "Stage" {
            page += &stage_sections(definition);
        } else {
            page += &section(name, definition);
        }
    }
    page
}

fn stage_sections(definition: &Value) -> String {
    let about = one_line(&definition["description"]);
    let mut text = format!("\n## Stage\n\n{about} Its `kind` decides its other keys.\n");

    for kind in items(&definition["oneOf"]) {
        let title = tag(kind, "kind");
        let Some(models) = kind["oneOf"].as_array() else {
            text += &section(&title, kind);
            continue;
        };

        let shared =
            json!({ "description": kind["description"], "properties": kind["properties"] });
        text += &section(&title, &shared);
        for model in models {
            text += &section(&format!("{title}, {}", tag(model, "model")), model);
        }
    }
    text
}

/// The key and word that choose a kind or a model, like `kind: windows`.
fn tag(schema: &Value, key: &str) -> String {
    format!("`{key}: {}`", one_line(&schema["properties"][key]["const"]))
}

/// A heading, and the table of an object's keys or of an enum's choices.
fn section(title: &str, schema: &Value) -> String {
    let choices = match schema["oneOf"].as_array() {
        Some(choices) => choices.as_slice(),
        None => std::slice::from_ref(schema),
    };
    let rows: String = choices.iter().map(|choice| rows(choice, choices.len() > 1)).collect();

    let mut text = format!("\n## {title}\n\n{}\n", one_line(&schema["description"]));
    if !rows.is_empty() {
        text += "\n| Key or value | Type | Meaning |\n|---|---|---|\n";
        text += &rows;
    }
    text
}

/// A row for each word and key. Those of a variant, one choice among several, all get its
/// description.
fn rows(choice: &Value, is_variant: bool) -> String {
    let mut rows = String::new();
    for word in items(&choice["enum"]).chain(choice.get("const")) {
        let about = if is_variant { one_line(&choice["description"]) } else { String::new() };
        rows += &format!("| `{}` | | {about} |\n", one_line(word));
    }

    for (key, value) in entries(&choice["properties"]) {
        if value.get("const").is_some() {
            continue;
        }

        let is_required = !is_variant && items(&choice["required"]).any(|other| other == key);
        let required = if is_required { ", required" } else { "" };
        let described = if is_variant { choice } else { value };
        let about = one_line(&described["description"]) + &default_sentence(value);
        rows += &format!("| `{key}` | {}{required} | {about} |\n", type_of(value));
    }
    rows
}

/// Empty unless the default is a single value.
fn default_sentence(schema: &Value) -> String {
    let default = &schema["default"];
    if default.is_null() || default.is_array() || default.is_object() {
        return String::new();
    }

    let shown = match default.as_f64() {
        // In 64 bits, a 32-bit 0.1 would show as 0.10000000149.
        Some(number) => (number as f32).to_string(),
        None => default.to_string().replace('"', ""),
    };
    format!(" Default: `{shown}`.")
}

/// A value's type in a few words, linked to its section if it has one.
fn type_of(schema: &Value) -> String {
    if let Some(name) = schema["$ref"].as_str().and_then(|path| path.rsplit('/').next()) {
        return format!("[{name}](#{})", name.to_lowercase());
    }

    match schema["type"].as_str().or(schema["type"][0].as_str()) {
        Some("array") => match schema["minItems"].as_u64() {
            Some(count) => format!("list of {count} × {}", type_of(&schema["items"])),
            None => format!("list of {}", type_of(&schema["items"])),
        },
        Some("object") => format!("names to {}", type_of(&schema["additionalProperties"])),
        Some(simple) => simple.to_owned(),
        None if schema["anyOf"].is_array() => type_of(&schema["anyOf"][0]),
        None => "any".to_owned(),
    }
}

fn one_line(text: &Value) -> String {
    text.as_str().unwrap_or_default().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Nothing unless it is an array.
fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// Nothing unless it is an object.
fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}
