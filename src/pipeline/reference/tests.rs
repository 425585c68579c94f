//! The references are current and whole: every key, column and problem code has a description.

use std::collections::BTreeSet;
use std::path::Path;

use regex::Regex;

use super::files;

fn in_repository(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap_or_default()
}

#[test]
fn generated_files_are_current() {
    for (path, content) in files().unwrap() {
        assert!(in_repository(&path) == content, "{path} is stale; run `make schemas`");
    }
}

/// The sections of a page without a first sentence, and the rows with an empty last cell. A default
/// alone does not say what a key means.
fn undescribed(page: &str) -> Vec<String> {
    let mut found = Vec::new();
    for section in page.split("\n## ").skip(1) {
        let lines: Vec<&str> = section.lines().collect();
        let title = lines[0];
        if lines.get(2).is_none_or(|about| about.is_empty()) {
            found.push(title.to_owned());
        }

        for row in lines.iter().filter(|line| line.starts_with("| `")) {
            let cells: Vec<&str> = row.trim_matches('|').splitn(3, '|').map(str::trim).collect();
            if cells[2].is_empty() || cells[2].starts_with("Default:") {
                found.push(format!("{title}: {}", cells[0]));
            }
        }
    }
    found
}

#[test]
fn an_empty_description_is_noticed() {
    let page = "# Keys\n\n## A\n\n\n\n| `a` | |  |\n| `b` | number | Default: 1. |\n\
                \n## B\n\nAbout it.\n\n| `c` | number | A count. Default: 1. |\n";
    assert_eq!(undescribed(page), ["A", "A: `a`", "A: `b`"]);
}

#[test]
fn every_key_and_column_has_a_description() {
    let pages = files().unwrap().into_iter().filter(|(path, _)| path.starts_with("docs/"));
    let missing: Vec<String> = pages.flat_map(|(_, page)| undescribed(&page)).collect();
    assert!(missing.is_empty(), "give these a doc comment:\n{}", missing.join("\n"));
}

/// The source files, end to end.
fn source() -> String {
    let mut text = String::new();
    for entry in walkdir::WalkDir::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")) {
        let path = entry.unwrap().into_path();
        if path.extension().is_some_and(|end| end == "rs") && !path.ends_with("tests.rs") {
            let file = std::fs::read_to_string(path).unwrap();
            text += file.split("\nmod tests {").next().unwrap();
        }
    }
    text
}

/// The codes that findings and input errors are made with, as a literal or as a constant's name.
fn codes_in(source: &str) -> BTreeSet<String> {
    let before = [
        r"Error::input\(|Kind::Input\(|Finding::warning\(",
        r"(?:Finding::new\(|report\(path,)\s*Severity::\w+,",
        r"\(Fault::\w+,",
    ]
    .join("|");
    let code = Regex::new(&format!(r#"(?:{before})\s*(?:"([a-z_]+)"|([A-Z_]+)\b[,)])"#)).unwrap();

    let mut codes = BTreeSet::new();
    for found in code.captures_iter(source) {
        if let Some(literal) = found.get(1) {
            codes.insert(literal.as_str().to_owned());
        } else if let Some((_, rest)) = source.split_once(&format!("const {}: &str = ", &found[2]))
        {
            codes.extend(rest.split('"').nth(1).map(str::to_owned));
        }
    }
    codes
}

#[test]
fn every_problem_code_says_what_to_do() {
    let mut described = BTreeSet::new();
    for row in in_repository("docs/problems.md").lines().filter(|line| line.starts_with("| `")) {
        let cells: Vec<&str> = row.trim_matches('|').split('|').map(str::trim).collect();
        assert!(cells.len() == 3 && !cells.contains(&""), "a cell is missing in: {row}");
        described.insert(cells[0].trim_matches('`').to_owned());
    }

    let used = codes_in(&source());
    let missing = &used - &described;
    assert!(missing.is_empty(), "add {missing:?} to docs/problems.md");
    let unused = &described - &used;
    assert!(unused.is_empty(), "docs/problems.md has {unused:?}, which the code does not give");
}
