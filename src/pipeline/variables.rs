//! `${name}` in a pipeline file. Values go into the parsed tree, so none can change its structure.

use std::collections::BTreeMap;

use crate::base::error::suggest;
use crate::base::settings::node::{Mistake, Node, Value};

type Variables = BTreeMap<String, Node>;

/// Takes `vars` out of the document, and fills them in everywhere else.
pub fn fill(document: &mut Node, overrides: &[(String, String)]) -> Result<(), Mistake> {
    let mut variables = Variables::new();
    for (name, value) in document
        .take("vars")
        .iter()
        .map(Node::entries)
        .collect::<Result<Vec<_>, _>>()?
        .into_iter()
        .flatten()
    {
        let mut value = value.clone();
        // A variable may use those above it.
        substitute(&mut value, &variables)?;
        let name: String = name.parse()?;
        if let Some((_, text)) = overrides.iter().rfind(|(other, _)| *other == name) {
            let structured = matches!(value.value, Value::List(_) | Value::Map(_));
            let unreadable = |mistake: Mistake| Mistake {
                message: format!("--set {name}: {mistake}"),
                place: None,
            };
            value.value = if structured {
                Node::from_yaml(text).map_err(unreadable)?.value
            } else {
                Value::Text(text.clone())
            };
        }
        variables.insert(name, value);
    }
    if let Some((name, _)) = overrides.iter().find(|(name, _)| !variables.contains_key(name)) {
        return Err(Mistake {
            message: format!(
                "--set names `{name}`, which is not in `vars`{}",
                suggest(name, variables.keys())
            ),
            place: None,
        });
    }
    substitute(document, &variables)
}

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
    let text = match &mut node.value {
        Value::Null => return Ok(()),
        Value::List(items) => {
            return items.iter_mut().try_for_each(|item| substitute(item, variables));
        }
        Value::Map(entries) => {
            return entries.iter_mut().try_for_each(|(_, value)| substitute(value, variables));
        }
        Value::Text(text) => text.clone(),
    };
    let (mut filled, mut rest) = (String::new(), text.as_str());
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            (filled, rest) = (filled + before + "${", after);
            continue;
        }
        let (name, after) =
            after.split_once('}').ok_or_else(|| node.mistake("`${` has no closing `}`"))?;
        let variable = variables.get(name).ok_or_else(|| {
            node.mistake(format!("`{name}` is not in `vars`{}", suggest(name, variables.keys())))
        })?;
        if size(variable) + filled.len() > 1 << 16 {
            return Err(node.mistake("a value made from variables has at most 64 KiB"));
        }
        match &variable.value {
            Value::Null => {
                return Err(node
                    .mistake(format!("`{name}` has no value; give it one with --set {name}=...")));
            }
            Value::Text(value) => (filled, rest) = (filled + before + value, after),
            whole if text.len() == name.len() + 3 => {
                node.value = whole.clone();
                return Ok(());
            }
            _ => {
                return Err(node.mistake(format!(
                    "`{name}` is a list or a mapping, so it cannot be part of a text"
                )));
            }
        }
    }
    node.value = Value::Text(filled + rest);
    Ok(())
}
