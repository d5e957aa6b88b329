//! The source is laid out as `docs/architecture.md` says.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// Pairs of a folder or file and one that it uses.
type Arrows = BTreeSet<(String, String)>;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn architecture() -> String {
    fs::read_to_string(root().join("docs/architecture.md")).unwrap()
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
}

fn files_under(path: PathBuf) -> Vec<PathBuf> {
    match path.is_dir() {
        true => entries(&path).flat_map(files_under).collect(),
        false => vec![path],
    }
}

/// A source file without its comments and its tests.
fn code(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let lines = text
        .split("#[cfg(test)]\nmod tests {")
        .next()
        .unwrap()
        .lines();
    let lines = lines.filter(|line| !line.trim_start().starts_with("//"));
    lines.flat_map(|line| ["\n", line]).collect()
}

fn first_word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_')
        .next()
        .unwrap()
}

fn words_after<'a>(text: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(prefix).skip(1).map(first_word)
}

fn drawn(parent: &str) -> Arrows {
    let page = architecture();
    let picture = page
        .split(&format!("%% {parent}\n"))
        .nth(1)
        .expect("there is a picture");
    let mut arrows = Arrows::new();
    for line in picture.split("```").next().unwrap().lines() {
        let names: Vec<_> = line
            .split("-->")
            .map(|name| name.trim().to_owned())
            .collect();
        arrows.extend(
            names
                .windows(2)
                .map(|pair| (pair[0].clone(), pair[1].clone())),
        );
    }
    arrows
}

fn imported(parent: &str) -> Arrows {
    let folders = entries(&root().join(parent)).filter(|path| path.is_dir());
    let names: Vec<_> = folders
        .map(|path| path.file_name().unwrap().display().to_string())
        .collect();
    let module = parent.split_once("src").unwrap().1.replace('/', "::");
    let mut arrows = Arrows::new();
    for name in &names {
        let files = files_under(root().join(parent).join(name));
        let text: String = files.iter().map(|file| code(file)).collect();
        for prefix in [format!("crate{module}::"), format!("mubfs{module}::")] {
            let used = words_after(&text, &prefix).map(str::to_owned);
            let used = used.filter(|used| used != name && names.contains(used));
            arrows.extend(used.map(|used| (name.clone(), used)));
        }
    }
    arrows
}

fn leads(arrows: &Arrows, from: &str, to: &str) -> bool {
    let (mut reached, mut next) = (BTreeSet::new(), vec![from]);
    while let Some(name) = next.pop() {
        let ends = arrows.range((name.to_owned(), String::new())..);
        let ends = ends.take_while(|(start, _)| start == name);
        let ends = ends.map(|(_, end)| end.as_str());
        next.extend(ends.filter(|end| reached.insert(*end)));
    }
    reached.contains(to)
}

#[test]
fn the_pictures_show_the_imports() {
    for parent in ["src", "src/fs", "src/pool", "backends/src/directory"] {
        let (drawn, imported) = (drawn(parent), imported(parent));
        let unused: Vec<_> = drawn.difference(&imported).collect();
        assert!(unused.is_empty(), "{parent} has no {unused:?}");
        let undrawn: Vec<_> = (imported.iter())
            .filter(|(from, to)| !leads(&drawn, from, to))
            .collect();
        assert!(undrawn.is_empty(), "{parent} also has {undrawn:?}");
    }
}

/// The words of the paths by which a file names other items of its crate.
fn used_names(text: &str) -> BTreeSet<&str> {
    let paths = ["crate::", "super::", "self::"].map(|start| text.split(start).skip(1));
    let paths = paths.into_iter().flatten().flat_map(|rest| {
        let path = rest.split([';', '(', ' ']).next();
        let single = path.filter(|path| !path.contains('{'));
        single.or(rest.split('}').next())
    });
    let words = paths.flat_map(|path| path.split([',', '{']));
    (words
        .flat_map(|word| word.rsplit("::").next())
        .map(|word| first_word(word.trim())))
    .collect()
}

/// The items that a file offers to others.
fn public_names(text: &str) -> BTreeSet<&str> {
    let heads = text.lines().filter(|line| line.starts_with("pub"));
    let keywords = [" struct ", " enum ", " trait ", " type ", " const ", " fn "];
    let names = heads.flat_map(|head| keywords.iter().flat_map(|word| words_after(head, word)));
    names.collect()
}

#[test]
fn no_files_of_the_backends_import_each_other_in_a_circle() {
    assert_no_circle_under("backends/src");
}

#[test]
fn no_files_of_the_codes_import_each_other_in_a_circle() {
    assert_no_circle_under("code/src");
}

fn assert_no_circle_under(folder: &str) {
    let files = files_under(root().join(folder));
    let texts = BTreeMap::from_iter(files.iter().map(|file| (file, code(file))));
    let offers = Vec::from_iter(texts.iter().map(|(file, text)| (*file, public_names(text))));
    let mut arrows = BTreeSet::new();
    for (file, text) in &texts {
        // Of several items with one name, a file means the nearest.
        let nearness =
            |other: &&PathBuf| file.iter().zip(*other).take_while(|(a, b)| a == b).count();
        // A module and the files under it may use each other.
        let is_above = |other: &PathBuf| match other.ends_with("mod.rs") {
            true => file.starts_with(other.parent().unwrap()),
            false => file.starts_with(other.with_extension("")),
        };
        for name in used_names(text) {
            let homes = offers.iter().filter(|(_, names)| names.contains(name));
            let home = homes.map(|(home, _)| *home).max_by_key(nearness);
            arrows.extend(
                home.filter(|home| home != file && !is_above(home))
                    .map(|home| (*file, home)),
            );
        }
    }
    assert!(arrows.len() > files.len());
    // An arrow is on no circle if none ends at its start, or none starts at its end.
    for _ in &files {
        let (starts, ends): (BTreeSet<_>, BTreeSet<_>) = arrows.iter().copied().unzip();
        arrows.retain(|(from, to)| ends.contains(from) && starts.contains(to));
    }
    assert!(arrows.is_empty(), "these form a circle: {arrows:#?}");
}

#[test]
fn every_type_has_its_methods_in_its_own_folder() {
    let crates = ["src", "backends/src", "code/src"].map(|folder| root().join(folder));
    for file in crates.into_iter().flat_map(files_under) {
        let neighbours = entries(file.parent().unwrap()).filter(|path| path.is_file());
        let folder: String = neighbours.map(|path| code(&path)).collect();
        let is_defined = |name: &str| {
            // Types of numbers are made by a macro, and have no keyword before them.
            let defines = |keyword| words_after(&folder, keyword).any(|word| word == name);
            defines("struct ") || defines("enum ") || folder.contains(&format!("\n    {name}("))
        };
        let text = code(&file);
        let heads = text.lines().filter_map(|line| line.strip_prefix("impl"));
        for head in heads.filter(|head| !head.contains(" for ")) {
            let without_parameters = head.strip_prefix(' ').or(head.split("> ").nth(1));
            let name = first_word(without_parameters.unwrap());
            assert!(is_defined(name), "{file:?} adds methods to {name}");
        }
    }
}

#[test]
fn the_files_that_the_page_names_exist() {
    let page = architecture();
    let names: Vec<_> = page
        .split('`')
        .filter(|name| name.ends_with(".rs") && name.contains('/'))
        .collect();
    assert!(names.len() > 10);
    for name in names {
        let exists = |base: &&str| root().join(base).join(name).exists();
        assert!(["", "src", "backends/src"].iter().any(exists), "no {name}");
    }
}

#[test]
fn the_page_names_every_file_that_starts_a_thread() {
    let page = architecture();
    let table = page.split("| Threads |").nth(1).unwrap();
    let table = table.split("\n\n").next().unwrap();
    let mut starters = 0;
    for base in ["src", "backends/src", "code/src"].map(|own| root().join(own)) {
        for file in files_under(base.clone()) {
            let name = file.strip_prefix(&base).unwrap().display().to_string();
            let starts = ["thread::Builder", "thread::spawn", "thread::scope"];
            if !name.contains("tests") && starts.iter().any(|own| code(&file).contains(own)) {
                assert!(table.contains(&format!("`{name}`")), "no row has {name}");
                starters += 1;
            }
        }
    }
    assert!(starters > 10);
}

/// The paths that start at the head of `text`, with the braces of a `use` expanded, and the text after them.
fn expand(mut text: &str, mut path: Vec<String>) -> (Vec<Vec<String>>, &str) {
    while let Some(rest) = text[first_word(text).len()..].strip_prefix("::") {
        path.push(first_word(text).to_owned());
        text = rest;
    }
    if !text.starts_with('{') {
        path.push(first_word(text).to_owned());
        return (vec![path], text);
    }
    let mut paths = Vec::new();
    while !text.starts_with('}') {
        let (inner, rest) = expand(text[1..].trim_start(), path.clone());
        paths.extend(
            inner
                .into_iter()
                .filter(|own| !own[own.len() - 1].is_empty()),
        );
        text = &rest[rest.find([',', '}']).unwrap()..];
    }
    (paths, &text[1..])
}

/// Each module of `src` by its path from the crate's root, with the paths that it names in the crate.
struct Modules(BTreeMap<Vec<String>, Vec<Vec<String>>>);

impl Modules {
    fn read() -> Modules {
        let read = |file: PathBuf| {
            let relative = file.strip_prefix(root().join("src")).unwrap();
            let parts = relative.with_extension("");
            let parts = parts.iter().map(|part| part.display().to_string());
            let module = Vec::from_iter(parts.filter(|part| part != "mod"));
            let (text, mut paths) = (code(&file), Vec::new());
            for start in [" crate::", " super::", " self::", "(crate::", "(super::"] {
                for (at, _) in text.match_indices(start) {
                    paths.extend(expand(&text[at + 1..], Vec::new()).0);
                }
            }
            let absolute = |path: Vec<String>| {
                path.into_iter().fold(module.clone(), |mut whole, part| {
                    match &*part {
                        "crate" => whole.clear(),
                        "super" => _ = whole.pop(),
                        "self" => {}
                        _ => whole.push(part),
                    }
                    whole
                })
            };
            let paths = paths.into_iter().map(absolute).collect();
            (module, paths)
        };
        let files = files_under(root().join("src"));
        Modules(files.into_iter().map(read).collect())
    }

    /// The module that defines `path`, behind any re-exports.
    fn home<'a>(&'a self, path: &'a [String]) -> &'a [String] {
        let mut prefixes = (1..=path.len()).rev().map(|length| &path[..length]);
        let module = prefixes.find(|own| self.0.contains_key(*own));
        let Some(module) = module.filter(|own| own.len() < path.len()) else {
            return path;
        };
        let is_source = |own: &&Vec<String>| {
            own.len() > module.len() + 1
                && own.starts_with(module)
                && own.last() == path.get(module.len())
        };
        let source = self.0[module].iter().find(is_source);
        source.map_or(module, |source| self.home(source))
    }

    /// Leaves out what a file takes from a `mod.rs` above it.
    fn imports(&self) -> Arrows {
        let mut arrows = Arrows::new();
        for (module, paths) in &self.0 {
            let homes = paths.iter().map(|path| self.home(path));
            let others = homes.filter(|home| !module.starts_with(home));
            arrows.extend(others.map(|home| (module.join("/"), home.join("/"))));
        }
        arrows
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let imports = Modules::read().imports();
    let through_re_export = ("fuse/adapter".to_owned(), "fs/error".to_owned());
    assert!(imports.contains(&through_re_export));
    let circular = (imports.iter()).filter(|(from, to)| leads(&imports, to, from));
    let circular = Vec::from_iter(circular.map(|(from, to)| format!("{from} uses {to}")));
    assert!(circular.is_empty(), "{circular:#?}");
}
