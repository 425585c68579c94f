//! The layout of `src/`, as `docs/architecture.md` gives it: imports point one way.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex::Regex;

/// From the bottom up. A folder may import those of earlier rows, and of its own row one way.
const ROWS: &[&[&str]] = &[
    &["base"],
    &["dsp", "recording"],
    &["formats", "features"],
    &["lake", "nn", "eval"],
    &["engine", "hub"],
    &["catalog"],
    &["training"],
    &["stages"],
    &["models"],
    &["registry"],
    &["pipeline", "audit"],
    &["cluster", "report", "init", "simulate", "upkeep", "cli", "library"],
];
/// The crate's roots, and the helpers that any unit test may use.
const OUTSIDE: [&str; 3] = ["lib", "main", "testing"];

/// A file's path of modules, like `["stages", "windows", "cut"]`.
type Module = Vec<String>;

/// Each file's text, by module.
fn files() -> BTreeMap<Module, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = BTreeMap::new();
    for entry in walkdir::WalkDir::new(&root) {
        let path = entry.unwrap().into_path();
        if path.extension().is_some_and(|extension| extension == "rs") {
            let relative = path.strip_prefix(&root).unwrap().with_extension("");
            let parts = relative.iter().map(|part| part.to_string_lossy().into_owned());
            let module: Module = parts.filter(|part| part != "mod").collect();
            files.insert(module, std::fs::read_to_string(path).unwrap());
        }
    }
    files.retain(|module, _| !OUTSIDE.contains(&module[0].as_str()));
    files
}

/// The files that each file names by a path, apart from its unit tests.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let files = files();
    let path = Regex::new(r"\b((?:crate|super|self)(?:::\w+)*)(?:::\{([^;]*)\})?").unwrap();
    let comment = Regex::new(r"(?m)^\s*//.*").unwrap();

    let mut imports = BTreeMap::new();
    for (module, text) in files.iter().filter(|(module, _)| module.last().unwrap() != "tests") {
        let code = comment.replace_all(text.split("\nmod tests {").next().unwrap(), "");
        let mut own = BTreeSet::new();
        for found in path.captures_iter(&code).filter(|found| found[0].contains("::")) {
            for member in found.get(2).map_or("", |list| list.as_str()).split(',') {
                let mut target = resolve(module, &format!("{}::{}", &found[1], member.trim()));
                while !files.contains_key(&target) && target.pop().is_some() {}
                if !target.is_empty() && target != *module {
                    own.insert(target);
                }
            }
        }
        imports.insert(module.clone(), own);
    }
    imports
}

fn resolve(from: &Module, path: &str) -> Module {
    let mut module = from.clone();
    for part in path.split("::") {
        match part {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            name => module.push(name.to_owned()),
        }
    }
    module
}

/// What is left once everything that imports nothing, or that nothing imports, is taken away.
fn in_circles(mut edges: BTreeSet<(String, String)>) -> BTreeSet<(String, String)> {
    loop {
        let (importers, imported): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
        let before = edges.len();
        edges.retain(|(from, to)| imported.contains(from) && importers.contains(to));
        if edges.len() == before {
            return edges;
        }
    }
}

fn edges() -> Vec<(Module, Module)> {
    let of_file =
        |(from, all): (Module, BTreeSet<_>)| all.into_iter().map(move |to| (from.clone(), to));
    let edges: Vec<_> = imports().into_iter().flat_map(of_file).collect();
    assert!(edges.len() > 500, "only {} imports were found", edges.len());
    edges
}

#[test]
fn a_folder_imports_only_those_below_it() {
    let row = |module: &Module| {
        let found = ROWS.iter().position(|row| row.contains(&module[0].as_str()));
        found.unwrap_or_else(|| panic!("`{}` has no row in the layout", module[0]))
    };

    let mut between_folders = BTreeSet::new();
    for (from, to) in edges().into_iter().filter(|(from, to)| from[0] != to[0]) {
        assert!(row(&to) <= row(&from), "{} imports {}", from.join("/"), to.join("/"));
        between_folders.insert((from[0].clone(), to[0].clone()));
    }
    assert_eq!(in_circles(between_folders), BTreeSet::new());
}

#[test]
fn no_files_of_stages_or_models_import_each_other_in_a_circle() {
    let folders = ["engine", "catalog", "training", "stages", "models"];
    let inside = edges().into_iter().filter(|(from, _)| folders.contains(&from[0].as_str()));
    let between_files = inside.map(|(from, to)| (from.join("/"), to.join("/")));
    assert_eq!(in_circles(between_files.collect()), BTreeSet::new());
}

#[test]
fn only_the_registry_knows_the_papers() {
    for (from, to) in edges().into_iter().filter(|(_, to)| to[0] == "models") {
        let allowed = from[0] == "registry" || from.starts_with(&to[..2]);
        assert!(allowed, "{} imports {}", from.join("/"), to.join("/"));
    }

    let paper = r"(?i)e[2²]mo|mddnet|elpg|eegnet\b|densenet|ftsm|interview.transformer|gram.fusion";
    let paper = Regex::new(paper).unwrap();
    for (module, text) in files() {
        if ["engine", "catalog", "training", "stages"].contains(&module[0].as_str()) {
            assert_eq!(paper.find(&text).map(|name| name.as_str()), None, "{}", module.join("/"));
        }
    }
}
