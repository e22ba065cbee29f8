use std::{collections::BTreeSet, path::Path};

use proptest::prelude::*;

use super::{Config, load, reader::Findings};
use crate::app::settings_readers;

pub const MINIMAL: &str = "[homeserver]\nurl = \"http://127.0.0.1:8008\"\nadmin_token = \"t\"\n[[listen]]\naddress = \"127.0.0.1:8080\"\n";

pub fn parse(source: &str) -> Result<Config, String> {
    load::examine(
        Path::new("a.toml"),
        source,
        &settings_readers(),
        &Findings::default(),
    )
}

/// Every key that holds a value, as `table.key`.
fn settings() -> BTreeSet<String> {
    let findings = Findings::default();
    assert!(load::examine(Path::new("a.toml"), MINIMAL, &settings_readers(), &findings).is_ok());
    let known = findings.known.take();
    let is_table = |key: &String| {
        known
            .iter()
            .any(|other| other.starts_with(&format!("{key}.")))
    };
    known.iter().filter(|key| !is_table(key)).cloned().collect()
}

/// The keys under each table heading, however a file marks the two.
fn keys_in(
    text: &str,
    heading: fn(&str) -> Option<&str>,
    key: fn(&str) -> Option<&str>,
) -> BTreeSet<String> {
    let mut table = "";
    let keys = text.lines().filter_map(|line| {
        table = heading(line).map_or(table, |name| name.trim_matches(['[', ']', '`']));
        Some(format!("{table}.{}", key(line)?))
    });
    keys.collect()
}

#[test]
fn the_reference_lists_exactly_the_keys_that_are_read() {
    let text = include_str!("../../docs/configuration.md");
    let listed = keys_in(
        text,
        |line| line.strip_prefix("## `"),
        |line| line.strip_prefix("| `")?.split('`').next(),
    );
    assert_eq!(listed, settings());
}

#[test]
fn the_example_shows_exactly_the_keys_that_are_read() {
    let text = include_str!("../../config.example.toml").replace("\n#", "\n");
    let shown = keys_in(
        &text,
        |line| line.starts_with('[').then_some(line),
        |line| Some(line.split_once(" = ")?.0).filter(|key| !key.contains(' ')),
    );
    assert_eq!(shown, settings());
}

#[test]
fn the_reference_and_the_example_give_the_real_defaults() {
    let shown = |config: Config| format!("{:?}", (config.log, config.limits, config.features));
    let mut source = String::from(MINIMAL);
    let sections = include_str!("../../docs/configuration.md")
        .split("\n## `")
        .skip_while(|section| !section.starts_with("[log]"));
    for section in sections.filter(|section| !section.lines().next().unwrap().contains('.')) {
        source += &format!("{}\n", section.split('`').next().unwrap());
        for cells in section
            .lines()
            .map(|line| line.split('`').collect::<Vec<_>>())
        {
            if let ["| ", key, " | ", default, ..] = cells[..] {
                source += &format!("{key} = {default}\n");
                assert!(
                    include_str!("../../config.example.toml")
                        .contains(&format!("#{key} = {default}"))
                        || default == "[]",
                    "{key}"
                );
            }
        }
    }
    assert!(source.contains("max_mentions = 20"));
    assert_eq!(shown(parse(&source).unwrap()), shown(Config::example("")));
}

proptest! {
    #![proptest_config(crate::json::testing::seeded(512))]

    #[test]
    fn a_damaged_file_is_read_or_explained(at in 0..MINIMAL.len(), cut in 0..12usize, junk in r#"[\[\]="\n.a1é{} ]{0,6}"#) {
        let source = format!("{}{junk}{}", &MINIMAL[..at], &MINIMAL[MINIMAL.len().min(at + cut)..]);
        if let Err(problems) = parse(&source) {
            prop_assert!(problems.starts_with("a.toml:"), "{source:?} gave {problems:?}");
        }
    }
}
