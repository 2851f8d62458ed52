//! Tests that pin all that is stored, so that no change to a Rust type alters a file by accident.
//! `docs/internals/state.md` says what to do when one fails.

#[path = "../../tests/support/generator.rs"]
mod generator;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value as Json;
use trawl_model::{Rows, ValueRef};
use trawl_sql::{Batch, Spool};

use generator::Generator;

const RELEASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases");
const REMEDY: &str = "Keep a renamed field's or variant's name on disk with #[serde(rename = \"...\")], \
                      and give a new field #[serde(default)].";

/// A column that holds JSON.
struct JsonColumn {
    name: &'static str,
    generate: fn(&mut Generator, &str) -> Vec<String>,
    /// Reads a stored value, and writes it again.
    rewrite: fn(&str) -> serde_json::Result<String>,
}

fn columns() -> [JsonColumn; 8] {
    fn column<T: Serialize + DeserializeOwned>(name: &'static str) -> JsonColumn {
        JsonColumn {
            name,
            generate: |generator, text| {
                generator
                    .values::<T>(text)
                    .iter()
                    .map(|value| serde_json::to_string(value).unwrap())
                    .collect()
            },
            rewrite: |stored| serde_json::to_string(&serde_json::from_str::<T>(stored)?),
        }
    }
    [
        column::<crate::disk::Settings>("settings.json"),
        column::<trawl_node::ObjectKey>("definitions.subject"),
        column::<trawl_node::Definition>("definitions.json"),
        // It has the key in `metadata.part` too.
        column::<trawl_replica::MetadataRecord>("metadata.json"),
        column::<crate::disk::StoredMember>("catalog.json"),
        column::<trawl_node::Entry>("roster.json"),
        column::<trawl_node::FollowList>("follow_lists.json"),
        column::<crate::frontend::service::FollowRecord>("record.json"),
    ]
}

/// All names, and lines of a column and a value that together have all of those.
fn generate() -> (BTreeSet<String>, String) {
    let (mut generator, mut lines) = (Generator::default(), String::new());
    for JsonColumn { name, generate, .. } in columns() {
        let text = if name == "settings.json" { "0".repeat(64) } else { "t".to_owned() };
        lines.extend(generate(&mut generator, &text).iter().map(|value| format!("{name} {value}\n")));
    }
    (generator.names, lines)
}

/// Whether `written` has all that `stored` has. Objects may have gained fields.
fn contains(written: &Json, stored: &Json) -> bool {
    match (written, stored) {
        (Json::Object(written), Json::Object(stored)) => stored
            .iter()
            .all(|(key, stored)| written.get(key).is_some_and(|written| contains(written, stored))),
        (Json::Array(written), Json::Array(stored)) => {
            written.len() == stored.len() && written.iter().zip(stored).all(|(a, b)| contains(a, b))
        }
        _ => written == stored,
    }
}

#[test]
fn every_name_on_disk_is_listed() {
    let listed = fs::read_to_string(Path::new(RELEASES).join("stored-names.txt")).unwrap();
    let listed: BTreeSet<_> =
        listed.lines().filter(|line| !line.starts_with('#')).map(String::from).collect();
    let (names, _) = generate();
    assert!(
        names == listed,
        "The names on disk have changed. {REMEDY} Add only new names to {RELEASES}/stored-names.txt.\n\
         listed: {:#?}\nnow: {:#?}",
        listed.difference(&names).collect::<Vec<_>>(),
        names.difference(&listed).collect::<Vec<_>>(),
    );
}

#[test]
fn every_released_value_is_read_and_written_back_whole() {
    let folders = fs::read_dir(RELEASES).unwrap().map(|entry| entry.unwrap().path());
    let releases = folders.filter(|folder| folder.join("interface.txt").exists());
    let lines: String =
        releases.map(|release| fs::read_to_string(release.join("values.txt")).unwrap()).collect();
    assert!(!lines.is_empty());
    for (name, stored) in lines.lines().map(|line| line.split_once(' ').unwrap()) {
        let column = columns().into_iter().find(|column| column.name == name).unwrap();
        let written = (column.rewrite)(stored)
            .unwrap_or_else(|cause| panic!("A released {name} cannot be read: {cause}. {REMEDY}\n{stored}"));
        let parse = |text: &str| serde_json::from_str(text).unwrap();
        // A primary key is compared as text, so even the order of its fields counts.
        let is_whole = if name == "definitions.subject" {
            written == stored
        } else {
            contains(&parse(&written), &parse(stored))
        };
        assert!(is_whole, "A released {name} is now written otherwise. {REMEDY}\n{stored}\n{written}");
    }
}

/// Follows, hinted results and histograms hold these bytes, and the keys in `views.db` are their hashes.
#[test]
fn rows_are_packed_as_released() {
    let mut rows = Rows::default();
    rows.push([
        ValueRef::Null,
        ValueRef::Integer(-65),
        ValueRef::Real(1.0),
        ValueRef::Text(b"a"),
        ValueRef::Blob(b""),
    ]);
    let spool = Spool::of(&[Batch { part: 7, rows }]).unwrap();
    let header = [7, 0, 0, 0, 19, 0, 0, 0];
    let row = [0, 1, 0x81, 1, 2, 0, 0, 0, 0, 0, 0, 0xf0, 0x3f, 3, 1, b'a', 4, 0, 5];
    assert_eq!(spool.read_at(0, spool.size() as usize).unwrap(), [&header[..], &row].concat());
}

#[test]
#[ignore = "run once for each release"]
fn record_values() {
    let release = std::env::var("RELEASE").expect("RELEASE names a folder in tests/releases");
    fs::write(Path::new(RELEASES).join(release).join("values.txt"), generate().1).unwrap();
}
