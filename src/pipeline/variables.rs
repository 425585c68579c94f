//! `${name}` in a pipeline file. Values go into the parsed tree, so none can change its structure.

use std::collections::BTreeMap;

use crate::base::error::suggest;
use crate::base::settings::node::{Mistake, Node, Value};

type Variables = BTreeMap<String, Node>;

/// Variables that use each other could otherwise double in size with every line.
const MAX_VALUE_BYTES: usize = 1 << 16;

/// Takes `vars` out of the document, and fills them in everywhere else.
pub fn fill(document: &mut Node, overrides: &[(String, String)]) -> Result<(), Mistake> {
    let mut variables = Variables::new();
    if let Some(written) = document.take("vars") {
        for (name, value) in written.entries()? {
            let mut value = value.clone();
            // A variable may use those above it.
            substitute(&mut value, &variables)?;

            let name: String = name.parse()?;
            if let Some((_, text)) = overrides.iter().rfind(|(other, _)| *other == name) {
                value.value = overridden(&name, &value.value, text)?;
            }
            variables.insert(name, value);
        }
    }

    if let Some((name, _)) = overrides.iter().find(|(name, _)| !variables.contains_key(name)) {
        let hint = suggest(name, variables.keys());
        let message = format!("--set names `{name}`, which is not in `vars`{hint}");
        return Err(Mistake { message, place: None });
    }
    substitute(document, &variables)
}

/// The value of `--set name=text`. It is read as YAML only in place of a list or a mapping.
fn overridden(name: &str, default: &Value, text: &str) -> Result<Value, Mistake> {
    if !matches!(default, Value::List(_) | Value::Map(_)) {
        return Ok(Value::Text(text.to_owned()));
    }
    match Node::from_yaml(text) {
        Ok(node) => Ok(node.value),
        Err(mistake) => Err(Mistake { message: format!("--set {name}: {mistake}"), place: None }),
    }
}

/// The bytes of all texts, and one for each node.
fn size(node: &Node) -> usize {
    match &node.value {
        Value::Null => 1,
        Value::Text(text) => 1 + text.len(),
        Value::List(items) => 1 + items.iter().map(size).sum::<usize>(),
        Value::Map(entries) => {
            1 + entries.iter().map(|(key, value)| size(key) + size(value)).sum::<usize>()
        }
    }
}

fn substitute(node: &mut Node, variables: &Variables) -> Result<(), Mistake> {
    match &mut node.value {
        Value::Null => {}
        Value::List(items) => {
            for item in items {
                substitute(item, variables)?;
            }
        }
        Value::Map(entries) => {
            for (_, value) in entries {
                substitute(value, variables)?;
            }
        }
        Value::Text(text) => {
            node.value = expand(text, variables).map_err(|why| node.mistake(why))?;
        }
    }
    Ok(())
}

/// A text with its variables filled in. One that is nothing but `${name}` takes that variable's
/// shape.
fn expand(text: &str, variables: &Variables) -> Result<Value, String> {
    let mut filled = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        // `$${` is a literal `${`.
        if let Some(before) = before.strip_suffix('$') {
            filled = filled + before + "${";
            rest = after;
            continue;
        }

        let (name, after) = after.split_once('}').ok_or("`${` has no closing `}`")?;
        let Some(variable) = variables.get(name) else {
            return Err(format!("`{name}` is not in `vars`{}", suggest(name, variables.keys())));
        };
        if size(variable) + filled.len() > MAX_VALUE_BYTES {
            return Err("a value made from variables has at most 64 KiB".to_owned());
        }

        let stands_alone = text.len() == name.len() + "${}".len();
        match &variable.value {
            Value::Null => {
                return Err(format!("`{name}` has no value; give it one with --set {name}=..."));
            }
            Value::Text(value) => filled = filled + before + value,
            whole if stands_alone => return Ok(whole.clone()),
            _ => {
                return Err(format!(
                    "`{name}` is a list or a mapping, so it cannot be part of a text"
                ));
            }
        }
        rest = after;
    }
    Ok(Value::Text(filled + rest))
}
