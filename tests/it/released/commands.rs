//! The released commands, their arguments and flags, and the values that those take.

use super::{Names, assert_still_there};
use crate::study::{Study, assert_contains, in_repository};

/// The entries below a heading of a help text, each on one line.
fn entries(help: &str, heading: &str) -> Vec<String> {
    /// A description that is wrapped goes on further right than any entry begins.
    const CONTINUATION: &str = "        ";

    let below = help.lines().skip_while(|line| *line != heading).skip(1);
    let mut entries: Vec<String> = Vec::new();
    for line in below.take_while(|line| !line.is_empty()) {
        match entries.last_mut() {
            Some(entry) if line.starts_with(CONTINUATION) => {
                *entry += &format!("  {}", line.trim())
            }
            _ => entries.push(line.trim().to_owned()),
        }
    }
    entries
}

/// Adds an argument or flag, and each value that its entry lists.
fn add_with_values(names: &mut Names, name: String, entry: &str) {
    let entry = entry.split_whitespace().collect::<Vec<_>>().join(" ");
    if let Some((_, rest)) = entry.split_once("[possible values: ") {
        let (values, _) = rest.split_once(']').unwrap();
        names.extend(values.split(", ").map(|value| format!("{name} = {value}")));
    }
    names.insert(name);
}

/// Lines like `sql`, `sql argument 1`, `sql --format VALUE` and `sql --format VALUE = csv`.
fn add_command(names: &mut Names, command: &str, help: &str) {
    names.insert(command.to_owned());

    for (position, entry) in (1..).zip(entries(help, "Arguments:")) {
        let name = format!("{command} argument {position}");
        if entry.starts_with('[') {
            names.insert(format!("{name} is optional"));
        }
        add_with_values(names, name, &entry);
    }

    for entry in entries(help, "Options:") {
        // Like `-o, --output <FILE>`.
        let usage = entry.split("  ").next().unwrap();
        let value = if usage.contains('<') { " VALUE" } else { "" };
        for flag in usage.split([' ', ',']).filter(|word| word.starts_with('-')) {
            add_with_values(names, format!("{command} {flag}{value}"), &entry);
        }
    }
}

#[test]
fn every_command_flag_and_listed_value_is_still_there() {
    let study = Study::empty();
    let help = study.ok(&["-h"]);
    let mut names = Names::new();
    add_command(&mut names, "neurolake", &help);

    for entry in entries(&help, "Commands:") {
        let command = entry.split(' ').next().unwrap();
        if command != "help" {
            add_command(&mut names, command, &study.ok(&[command, "-h"]));
        }
    }
    assert_still_there("commands.txt", &names);
}

#[test]
fn the_values_that_help_does_not_list_are_still_taken() {
    let study = Study::empty();
    let calls = std::fs::read_to_string(in_repository("tests/released/values.txt")).unwrap();
    assert!(!calls.is_empty());

    // Arguments are parsed in order, so a wrong value fails before the help is shown. No command
    // is run.
    study.fails(&["run", "--device", "abacus", "-h"], 2, "invalid value");
    for call in calls.lines() {
        let arguments: Vec<&str> = call.split('\t').chain(["-h"]).collect();
        assert_contains(&study.ok(&arguments), "Usage:");
    }
}
