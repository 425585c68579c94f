//! Text from paths and sheets, made safe to put into a pipeline file.

/// A YAML string in which no variable is filled in.
pub fn quoted(text: &str) -> String {
    let is_plain = !text.contains(|c: char| c.is_control() || c == '\'');
    // JSON text is YAML text too, whatever it holds.
    let quoted =
        if is_plain { format!("'{text}'") } else { serde_json::Value::from(text).to_string() };
    quoted.replace("${", "$${")
}

pub fn quoted_list<'a>(items: impl IntoIterator<Item = &'a String>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| quoted(item)).collect();
    format!("[{}]", items.join(", "))
}

/// A path below the variable `data`.
pub fn quoted_data_path(path: &str) -> String {
    // A control character holds the variable's place, which `quoted` would escape.
    quoted(&format!("\u{1}/{path}")).replace("\\u0001", "${data}")
}

/// Text that stays on one line, as a comment must.
pub fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}
