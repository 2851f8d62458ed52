//! Reads the sources, and keeps their imports running one way.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::LazyLock;

use regex_lite::Regex;

/// In each crate, a folder may import only from those before it.
const ORDERS: &[(&str, &[&str])] = &[
    ("sql/src", &["base", "syntax", "sqlite", "predicate", "exec", "schema", "plan", "storage", "derived"]),
    (
        "node/src",
        &["wire", "catalog", "interface", "env", "scatter", "membership", "features", "query", "machine"],
    ),
    ("src", &["util", "net", "disk", "driver", "transfer", "frontend", "peer"]),
];
/// In these crates no file imports itself, by way of any others.
const WITHOUT_CIRCLES: &[&str] = &["node/src"];

/// A module's or an item's path from the crate's root.
type Name = Vec<String>;

/// The modules that have files of their own.
struct Crate(BTreeMap<Name, Module>);

/// Paths are as they were written. Tests are left out.
#[derive(Default)]
struct Module {
    /// What each name that a `use` brings in stands for.
    bindings: BTreeMap<String, Name>,
    globs: Vec<Name>,
    defined: BTreeSet<String>,
    /// Those of its code, and of each `use` that is not a re-export.
    used: Vec<Name>,
    re_exported: Vec<Name>,
}

fn tokens(source: &str) -> Vec<&str> {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        let skipped =
            r##"//[^\n]*|/\*.*?\*/|b?r#+".*?"#+|b?r"[^"]*"|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'"##;
        Regex::new(&format!(r"(?s){skipped}|(\w+|::|\.\.|\S)")).unwrap()
    });
    TOKEN.captures_iter(source).filter_map(|found| Some(found.get(1)?.as_str())).collect()
}

fn is_word(token: &str) -> bool {
    token.starts_with(|c: char| c.is_alphabetic() || c == '_')
}

/// The place after the item that begins at `at`.
fn after_item(tokens: &[&str], at: usize) -> usize {
    let mut depth = 0;
    let ends = |token: &&str| {
        depth += i32::from(["{", "(", "["].contains(token)) - i32::from(["}", ")", "]"].contains(token));
        depth < 0 || (depth == 0 && ["}", ";", ","].contains(token))
    };
    at + tokens[at..].iter().position(ends).unwrap() + 1
}

/// The paths of one `use`, each with the name that it binds.
fn use_tree(tokens: &[&str]) -> Vec<(Name, String)> {
    let (mut paths, mut path, mut groups, mut alias) = (Vec::new(), Name::new(), vec![0], None);
    for (at, &token) in tokens.iter().enumerate() {
        match token {
            "{" => groups.push(path.len()),
            "," | "}" | ";" => {
                if !["{", ",", "}"].contains(&tokens[at - 1]) {
                    paths.push((path.clone(), alias.take().unwrap_or_else(|| path[path.len() - 1].clone())));
                }
                groups.pop_if(|_| token == "}");
                path.truncate(groups[groups.len() - 1]);
            }
            "::" | "as" => {}
            "self" if !path.is_empty() => {}
            _ if at > 0 && tokens[at - 1] == "as" => alias = Some(token.to_owned()),
            _ => path.push(token.to_owned()),
        }
    }
    paths
}

impl Module {
    fn parse(source: &str) -> Self {
        let (tokens, mut module, mut at) = (tokens(source), Self::default(), 0);
        while let Some(&token) = tokens.get(at) {
            let (before, rest) = tokens.split_at(at);
            let previous = before.last().copied().unwrap_or_default();
            at += 1;
            if rest.starts_with(&["#", "[", "cfg", "(", "test", ")", "]"]) {
                at = after_item(&tokens, at + 6);
            } else if token == "use" && rest[1] != "<" {
                let length = rest.iter().position(|token| *token == ";").unwrap();
                module.add_use(&rest[1..=length], ["pub", ")"].contains(&previous));
                at += length;
            } else if ["struct", "enum", "trait", "type", "fn", "const", "static", "mod"].contains(&previous)
                && is_word(token)
            {
                module.defined.insert(token.to_owned());
            } else if is_word(token) && ![".", "::", "in"].contains(&previous)
                || previous == "in" && !before.ends_with(&["pub", "(", "in"])
            {
                let more =
                    rest[1..].chunks(2).take_while(|pair| matches!(pair, ["::", word] if is_word(word)));
                module
                    .used
                    .push([token].into_iter().chain(more.map(|pair| pair[1])).map(str::to_owned).collect());
            }
        }
        module
    }

    fn add_use(&mut self, tokens: &[&str], is_re_export: bool) {
        for (path, name) in use_tree(tokens) {
            if name == "*" {
                self.globs.push(path[..path.len() - 1].to_vec());
            } else {
                self.bindings.insert(name, path.clone());
            }
            if is_re_export { &mut self.re_exported } else { &mut self.used }.push(path);
        }
    }
}

/// Each file below `folder` that is not a test, with its module.
fn sources(folder: &Path, module: &[String]) -> Vec<(Name, String)> {
    let mut found = Vec::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let own = if ["mod", "lib"].contains(&stem) {
            module.to_vec()
        } else {
            [module, &[stem.to_owned()]].concat()
        };
        match path.extension() {
            _ if stem.ends_with("tests") => {}
            None => found.extend(sources(&path, &own)),
            Some(extension) if extension == "rs" => {
                found.push((own, std::fs::read_to_string(&path).unwrap()))
            }
            Some(_) => {}
        }
    }
    found
}

fn sources_of(root: &str) -> Vec<(Name, String)> {
    sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join(root), &[])
}

impl Crate {
    fn new(sources: Vec<(Name, String)>) -> Self {
        Self(sources.into_iter().map(|(name, source)| (name, Module::parse(&source))).collect())
    }

    /// The module that defines what `path` means in `within`. `None` for a whole module, a local or another crate's item.
    fn resolve(&self, within: &[String], path: &[String], steps: u32) -> Option<Name> {
        let (module, (first, rest), steps) =
            (self.0.get(within)?, path.split_first()?, steps.checked_sub(1)?);
        let child = [within, std::slice::from_ref(first)].concat();
        let through =
            |prefix: &[String], rest: &[String]| self.resolve(within, &[prefix, rest].concat(), steps);
        match first.as_str() {
            "crate" => self.resolve(&[], rest, steps),
            "super" => self.resolve(within.split_last()?.1, rest, steps),
            "self" => self.resolve(within, rest, steps),
            _ if !rest.is_empty() && self.0.contains_key(&child) => self.resolve(&child, rest, steps),
            // As in `use tokio;`, or `use anyhow::anyhow;`.
            _ if let Some(bound) = module.bindings.get(first) => {
                if bound[0] == *first && !self.0.contains_key(&child) { None } else { through(bound, rest) }
            }
            _ if self.0.contains_key(&child) => None,
            _ if module.defined.contains(first) => Some(within.to_vec()),
            _ => module.globs.iter().filter(|glob| glob[0] != *first).find_map(|glob| through(glob, path)),
        }
    }

    fn imports(&self, with_re_exports: bool) -> BTreeSet<(Name, Name)> {
        let mut imports = BTreeSet::new();
        for (name, module) in &self.0 {
            let paths = module.used.iter().chain(module.re_exported.iter().filter(|_| with_re_exports));
            let others = paths.filter_map(|path| self.resolve(name, path, 24)).filter(|other| other != name);
            imports.extend(others.map(|other| (name.clone(), other)));
        }
        imports
    }

    /// The crate's root comes after every folder.
    fn imports_against(&self, order: &[&str]) -> Vec<String> {
        let rank = |name: &Name| match name.first() {
            Some(top) => {
                order.iter().position(|listed| listed == top).unwrap_or_else(|| panic!("add {top} to ORDERS"))
            }
            None => order.len(),
        };
        let wrong = self.imports(true).into_iter().filter(|(from, to)| rank(from) < rank(to));
        wrong.map(|(from, to)| describe(&from, &to)).collect()
    }

    /// What is left once no import is of a file that imports nothing, or by one that nothing imports.
    fn imports_in_circles(&self) -> Vec<String> {
        let mut imports = self.imports(false);
        loop {
            let (count, (importing, imported)): (_, (BTreeSet<Name>, BTreeSet<Name>)) =
                (imports.len(), imports.iter().cloned().unzip());
            imports.retain(|(from, to)| imported.contains(from) && importing.contains(to));
            if imports.len() == count {
                return imports.iter().map(|(from, to)| describe(from, to)).collect();
            }
        }
    }
}

fn describe(from: &Name, to: &Name) -> String {
    let spell = |name: &Name| if name.is_empty() { "crate".to_owned() } else { name.join("::") };
    format!("{} -> {}", spell(from), spell(to))
}

#[test]
fn a_folder_imports_only_from_those_before_it() {
    for (root, order) in ORDERS {
        let wrong = Crate::new(sources_of(root)).imports_against(order);
        assert!(wrong.is_empty(), "in {root}: {wrong:#?}");
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    for root in WITHOUT_CIRCLES {
        let wrong = Crate::new(sources_of(root)).imports_in_circles();
        assert!(wrong.is_empty(), "in {root}: {wrong:#?}");
    }
}

/// A task or a thread outside its peer's scope would outlive the peer, and escape the check for blocking calls.
#[test]
fn the_daemon_spawns_only_through_its_scope() {
    for (name, source) in sources_of("src").iter().filter(|(name, _)| *name != ["util", "scope"]) {
        let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
        for call in ["tokio::spawn", "task::spawn", "spawn_blocking", "JoinSet"] {
            assert!(!code.contains(call), "{} uses {call}; see src/util/scope.rs", name.join("::"));
        }
    }
}

#[test]
fn the_checks_follow_re_exports_and_overlook_what_is_no_import() {
    let sample = |last: &str| {
        let files = [
            ("", "mod low; mod high; pub use high::Top;"),
            ("low", "mod a; mod b; pub(crate) use a::{A as First}; pub use b::*;"),
            (
                "low a",
                "/// [`crate::Top`]\npub struct A; const S: &str = \"crate::Top\"; #[cfg(test)] mod tests { use crate::Top; }",
            ),
            ("high", "use crate::low::{self, First}; pub struct Top(low::B);"),
            ("low b", last),
        ];
        let name = |name: &str| name.split_whitespace().map(str::to_owned).collect();
        let sample = Crate::new(files.map(|(module, source)| (name(module), source.to_owned())).to_vec());
        (sample.imports_against(&["low", "high"]), sample.imports_in_circles())
    };
    assert_eq!(sample("use super::First; pub struct B;"), (vec![], vec![]));
    let (upwards, circle) = sample("pub struct B(Box<crate::Top>);");
    assert_eq!(upwards, ["low::b -> high"]);
    assert_eq!(circle, ["high -> low::b", "low::b -> high"]);
}
