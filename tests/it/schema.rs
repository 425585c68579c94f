//! Reads the JSON Schema of the pipeline file, whatever it calls its definitions.

use std::collections::BTreeMap;

use serde_json::Value;

/// One form that a value may take: schemas that all apply to it.
pub type Form<'a> = Vec<&'a Value>;

/// The forms that `schema` allows, with references followed and choices multiplied out.
pub fn forms<'a>(root: &'a Value, schema: &'a Value) -> Vec<Form<'a>> {
    // A value must take one form from each of these lists.
    let mut demands: Vec<Vec<Form>> = Vec::new();
    if let Some(reference) = schema["$ref"].as_str() {
        demands.push(forms(root, root.pointer(&reference[1..]).unwrap()));
    }
    for part in schema["allOf"].as_array().into_iter().flatten() {
        demands.push(forms(root, part));
    }
    for keyword in ["anyOf", "oneOf"] {
        if let Some(choices) = schema[keyword].as_array() {
            demands.push(choices.iter().flat_map(|choice| forms(root, choice)).collect());
        }
    }

    let mut combined = vec![vec![schema]];
    for choices in demands {
        let mut longer = Vec::new();
        for form in &combined {
            longer.extend(choices.iter().map(|choice| [&form[..], choice].concat()));
        }
        combined = longer;
    }
    combined
}

/// The keys that have one fixed word in a form, and so tell it from the others: `kind`, `model`.
pub fn tags<'a>(form: &Form<'a>) -> BTreeMap<&'a str, &'a str> {
    let properties = form.iter().filter_map(|part| part["properties"].as_object()).flatten();
    properties.filter_map(|(key, value)| Some((key.as_str(), value["const"].as_str()?))).collect()
}

/// The tags of each kind of stage, and of `train` once for each model.
pub fn stage_tags(root: &Value) -> Vec<BTreeMap<&str, &str>> {
    let mut found = Vec::new();
    for part in forms(root, &root["properties"]["stages"]).concat() {
        found.extend(forms(root, &part["additionalProperties"]).iter().map(tags));
    }
    found.retain(|tags| !tags.is_empty());
    found
}
