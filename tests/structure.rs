//! The rules of `docs/architecture.md` for how the source hangs together.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Each uses only those after it.
const LAYERS: [&str; 10] =
    ["cli", "mount", "volume", "fs", "store", "shares", "node", "code", "field", "base"];
/// What a layer does not use, although it lies below.
const HIDDEN: [(&str, &[&str]); 3] = [
    ("cli", &["fs", "store", "shares", "node"]),
    ("mount", &["store", "shares", "node"]),
    ("fs", &["shares", "node"]),
];
/// The folders that have only a few files at their top.
const SMALL_TOPS: [&str; 4] = ["cli", "mount", "store", "shares"];

/// A module's path, such as `["store", "log"]`.
type Module = Vec<String>;
type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// The sorted names of the files at the top of a folder of `src`.
fn files_in(folder: &str) -> Vec<String> {
    let entries = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(folder).read_dir();
    let files = entries.unwrap().map(Result::unwrap).filter(|entry| entry.path().is_file());
    let mut names: Vec<_> = files.map(|file| file.file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// The code of every file, without comments and unit tests.
fn sources() -> BTreeMap<Module, String> {
    let mut sources = BTreeMap::new();
    let mut folders = vec![(Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Module::new())];
    while let Some((folder, parent)) = folders.pop() {
        for entry in folder.read_dir().unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_str().unwrap();
            let mut module = parent.clone();
            if name != "mod" {
                module.push(name.into());
            }
            if name == "tests" {
                continue;
            }
            if path.is_dir() {
                folders.push((path, module));
            } else {
                sources.insert(module, code_of(&std::fs::read_to_string(path).unwrap()));
            }
        }
    }
    sources
}

fn code_of(file: &str) -> String {
    let product = file.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines = product.lines().filter(|line| !line.trim_start().starts_with("//"));
    // A visibility such as `pub(in crate::store)` imports nothing.
    lines
        .collect::<Vec<_>>()
        .join("\n")
        .replace("(in crate::", "(in ")
        .replace("(in super::", "(in ")
}

/// Adds the paths of the tree that `text` starts with, such as `a::{b, c::d}`. Returns the rest.
fn read_paths<'a>(text: &'a str, prefix: &Module, paths: &mut Vec<Module>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        loop {
            rest = read_paths(rest, prefix, paths);
            let end = rest.find([',', '}']).unwrap();
            if rest[end..].starts_with('}') {
                return &rest[end + 1..];
            }
            rest = &rest[end + 1..];
        }
    }
    let end = text.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(text.len());
    let (word, rest) = text.split_at(end);
    let mut path = prefix.clone();
    match word {
        "" if !rest.starts_with('*') => return rest,
        "" | "self" => {}
        "crate" => path.clear(),
        "super" => drop(path.pop()),
        _ => path.push(word.into()),
    }
    match rest.strip_prefix("::") {
        Some(rest) => read_paths(rest, &path, paths),
        None => {
            paths.push(path);
            rest
        }
    }
}

/// For each file, the other files that it names. A `mod.rs` names its children by declaring them.
fn imports(sources: &BTreeMap<Module, String>) -> Imports {
    let mut imports = Imports::new();
    for (module, code) in sources {
        let mut paths = Vec::new();
        let mut rest = code.as_str();
        let markers = ["use ", "crate::", "super::"];
        while let Some(start) = markers.iter().filter_map(|marker| rest.find(marker)).min() {
            rest = read_paths(rest[start..].trim_start_matches("use "), module, &mut paths);
        }
        let files = imports.entry(module.clone()).or_default();
        let is_child = |other: &&Module| other[..other.len() - 1] == module[..];
        files.extend(sources.keys().filter(is_child).cloned());
        for mut path in paths {
            while !path.is_empty() && !sources.contains_key(&path) {
                path.pop();
            }
            if !path.is_empty() && path != *module {
                files.insert(path);
            }
        }
    }
    imports
}

/// The files that lie on a circle of imports within their layer.
fn on_circles(imports: &Imports) -> Vec<String> {
    let leads_back = |start: &Module| {
        let mut seen = BTreeSet::new();
        let mut pending: Vec<&Module> = imports[start].iter().collect();
        while let Some(module) = pending.pop() {
            if module[0] == start[0] && seen.insert(module) {
                pending.extend(&imports[module]);
            }
        }
        seen.contains(start)
    };
    imports.keys().filter(|module| leads_back(module)).map(|module| module.join("/")).collect()
}

#[test]
fn each_layer_uses_only_those_below() {
    let rank = |module: &Module| LAYERS.iter().position(|layer| module[0] == *layer);
    for (module, used) in imports(&sources()) {
        for other in used {
            let (Some(ours), Some(theirs)) = (rank(&module), rank(&other)) else { continue };
            let is_hidden = HIDDEN
                .iter()
                .any(|(layer, hidden)| *layer == LAYERS[ours] && hidden.contains(&LAYERS[theirs]));
            assert!(ours <= theirs && !is_hidden, "{module:?} uses {other:?}");
        }
    }
}

#[test]
fn only_fs_and_volume_reach_the_store() {
    for (module, code) in sources() {
        let is_above = ["cli", "mount"].contains(&module[0].as_str());
        assert!(!is_above || !code.contains(".store()"), "{module:?} reaches through `fs`");
    }
}

/// The files of these layers that have any of these words in their code.
fn files_with(layers: &[&str], words: &[&str]) -> Vec<String> {
    let mut sources = sources();
    sources.retain(|module, code| {
        let mut own = code.split(|it: char| !it.is_alphanumeric() && it != '_');
        layers.contains(&module[0].as_str()) && own.any(|word| words.contains(&word))
    });
    sources.keys().map(|module| module.join("/")).collect()
}

#[test]
fn nothing_above_a_node_asks_what_kind_it_is() {
    let kinds = ["Backend", "backend", "Shortcuts", "S3", "Sftp", "overwrites_in_place"];
    assert_eq!(files_with(&["cli", "mount", "volume", "fs", "store", "shares"], &kinds), [""; 0]);
    // The commands may look at the words and the paths that a person has typed.
    let addresses = ["Url", "is_url", "is_remote", "is_fuse"];
    assert_eq!(files_with(&["fs", "store", "shares"], &addresses), [""; 0]);
    assert!(files_with(&["node"], &kinds).len() > 5 && files_with(&["node"], &addresses).len() > 3);

    for (module, used) in imports(&sources()).iter().filter(|(module, _)| module[0] != "node") {
        let is_inside = |other: &&Module| {
            other[0] == "node"
                && other.len() > 1
                && !["names", "hooks"].contains(&other[1].as_str())
        };
        assert_eq!(used.iter().find(is_inside), None, "{module:?} goes past the interface");
    }
}

#[test]
fn a_kind_of_node_has_few_methods_to_implement() {
    let code = &sources()[&["node", "backend"].map(String::from)[..]];
    let (_, rest) = code.split_once("pub trait Backend").unwrap();
    let methods = rest.split("\n}").next().unwrap().matches("    fn ").count();
    assert!((5..=7).contains(&methods), "it has {methods}");
}

#[test]
fn the_journal_file_lies_in_one_module_behind_the_interface() {
    let is_journal = |module: &Module| module.starts_with(&["node".into(), "journal".into()]);
    let mut users = imports(&sources());
    users.retain(|module, used| !is_journal(module) && used.iter().any(is_journal));
    let users: Vec<String> = users.keys().map(|module| module.join("/")).collect();
    assert_eq!(users, ["node", "node/hooks", "node/objects", "node/worker"]);

    // Above `shares` the word means the journal of the log. The format's list of features has it too.
    let mut sources = sources();
    sources.retain(|module, code| {
        let code = code.to_lowercase();
        let may_say_it = module[0] == "testing" || is_journal(module);
        !may_say_it
            && (code.contains("journal-") || (module[0] == "shares" && code.contains("journal")))
    });
    let files: Vec<String> = sources.keys().map(|module| module.join("/")).collect();
    assert_eq!(files, ["shares/format/features"]);
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut circles = on_circles(&imports(&sources()));
    circles.retain(|file| file.split('/').next() != Some("testing"));
    assert_eq!(circles, Vec::<String>::new());
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    let files = [
        ("a", "pub use b::B;"),
        ("a/b", "use super::{c::{self, C}, e};"),
        ("a/c", "fn c() { crate::a::d::call(); }"),
        ("a/d", "use super::B;"),
        ("a/e", "use std::fmt;"),
        ("f", "mod g; struct F; fn f() { g::call(); }"),
        ("f/g", "use super::F;"),
    ];
    let module = |path: &str| path.split('/').map(String::from).collect();
    let sources = files.iter().map(|(path, code)| (module(path), code.to_string())).collect();
    assert_eq!(on_circles(&imports(&sources)), ["a", "a/b", "a/c", "a/d", "f", "f/g"]);
}

#[test]
fn the_facades_and_the_tops_of_their_folders_stay_small() {
    let sources = sources();
    for name in ["Store", "Cluster"] {
        let files = sources.values().filter(|code| code.contains(&format!("impl {name} {{")));
        assert!((1..=5).contains(&files.count()), "{name} is spread over too many files");
    }
    for folder in SMALL_TOPS {
        assert!(files_in(folder).len() <= 10, "{folder} has too many files at its top");
    }
}

#[test]
fn no_file_lies_loose_in_the_source() {
    assert_eq!(files_in(""), ["internals.rs", "lib.rs", "main.rs"]);
}

#[test]
fn only_the_command_line_uses_a_command() {
    let command_of = |module: &Module| match &module[..] {
        [layer, folder, command, ..] if layer == "cli" && folder == "commands" => {
            Some(command.clone())
        }
        _ => None,
    };
    for (module, used) in imports(&sources()) {
        let is_above = module == ["cli"] || module == ["cli", "commands"];
        for other in used.iter().filter(|other| command_of(other).is_some()) {
            let is_own = command_of(other) == command_of(&module);
            assert!(is_above || is_own, "{module:?} uses {other:?}");
        }
    }
}

/// The type that a line defines, if any. An indented `type` belongs to an `impl` or a trait.
fn type_defined_in(line: &str) -> Option<&str> {
    let is_modifier =
        |word: &&str| word.starts_with("pub") || word.ends_with(')') || *word == "unsafe";
    let mut words = line.split_whitespace().skip_while(is_modifier);
    let defines = match words.next()? {
        "struct" | "enum" | "trait" => true,
        keyword => keyword == "type" && !line.starts_with(' '),
    };
    let name = words.next()?.split(|it: char| !it.is_alphanumeric()).next()?;
    (defines && name.starts_with(char::is_uppercase)).then_some(name)
}

#[test]
fn no_word_names_two_types() {
    let sources = sources();
    let mut types = BTreeMap::<&str, Vec<String>>::new();
    for (module, code) in sources.iter().filter(|(module, _)| module[0] != "testing") {
        for name in code.lines().filter_map(type_defined_in) {
            types.entry(name).or_default().push(module.join("/"));
        }
    }
    let has_one_a_layer = |files: &[String]| {
        let layers: BTreeSet<_> = files.iter().map(|file| file.split('/').next()).collect();
        layers.len() == files.len()
    };
    types.retain(|name, files| {
        files.len() > 1 && !(["Error", "Result"].contains(name) && has_one_a_layer(files))
    });
    assert_eq!(types, BTreeMap::new());
}
