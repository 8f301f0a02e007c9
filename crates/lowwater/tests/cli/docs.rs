//! The manual says what the binary does.

use std::path::Path;

use lowwater_broker::Settings;
use tempfile::TempDir;

use crate::harness::{Broker, Outcome, lowwater};

const README: &str = include_str!("../../../../README.md");
const CLI: &str = include_str!("../../../../docs/cli.md");
const RETENTION: &str = include_str!("../../../../docs/retention.md");
const BACKUP: &str = include_str!("../../../../docs/backup.md");
const CONFIGURATION: &str = include_str!("../../../../docs/configuration.md");

/// The text of each fenced block in this language.
fn blocks<'a>(page: &'a str, language: &str) -> impl Iterator<Item = &'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// Whether `actual` is `expected`, in which `…` stands for any text.
fn fits(expected: &str, actual: &str) -> bool {
    let Some((head, tail)) = expected.split_once('…') else { return expected == actual };
    let Some(rest) = actual.strip_prefix(head) else { return false };
    (0..=rest.len()).any(|skipped| rest.get(skipped..).is_some_and(|rest| fits(tail, rest)))
}

/// Runs each `$` line of the page's `console` blocks, and compares its output with what follows it.
fn run_examples(page: &str, broker: &Broker) {
    let session = format!("\n{}", blocks(page, "console").collect::<String>());
    let examples: Vec<&str> = session.split("\n$ ").skip(1).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let (line, expected) = example.split_once('\n').unwrap_or((example, ""));
        let actual = broker.shell(&line.replace("localhost:8082", broker.address())).text();
        assert!(fits(expected.trim_end(), actual.trim_end()), "$ {line}\n{actual}");
    }
}

/// With two binaries to choose from, `cargo run` refuses to run either.
#[test]
fn the_readmes_first_command_can_only_mean_the_broker() {
    let mut cargo = std::process::Command::new(env!("CARGO"));
    cargo.args(["metadata", "--no-deps", "--format-version=1"]);
    let output = cargo.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../..")).output().unwrap();
    let workspace: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let list = |value: &serde_json::Value| value.as_array().unwrap().clone();
    let members = list(&workspace["workspace_default_members"]);
    let packages =
        list(&workspace["packages"]).into_iter().filter(|it| members.contains(&it["id"]));
    let binaries = packages.flat_map(|it| list(&it["targets"])).filter(|it| it["kind"][0] == "bin");
    assert_eq!(Vec::from_iter(binaries.map(|it| it["name"].clone())), ["lowwater"]);
}

#[test]
fn the_readme_examples_give_the_output_shown() {
    let mut commands = blocks(README, "sh").flat_map(str::lines);
    let serve = commands.find_map(|line| line.strip_prefix("cargo run --release -- ")).unwrap();
    let directory = TempDir::new().unwrap();
    let mut serve = lowwater(directory.path(), serve.split('#').next().unwrap());
    serve.envs([("LOWWATER_HTTP", ":0"), ("LOWWATER_KAFKA", "off")]);
    run_examples(README, &Broker::start_as(serve, directory));
}

#[test]
fn the_command_line_examples_give_the_output_shown() {
    run_examples(CLI, &Broker::start());
}

#[test]
fn the_retention_examples_give_the_output_shown() {
    run_examples(RETENTION, &Broker::start());
}

#[test]
fn the_backup_examples_give_the_output_shown() {
    run_examples(BACKUP, &Broker::start());
}

#[test]
fn the_workers_shown_are_those_that_are_tested() {
    for (language, file) in [
        ("python", include_str!("../../../../examples/worker.py")),
        ("bash", include_str!("../../../../examples/worker.sh")),
    ] {
        assert!(file.contains(blocks(RETENTION, language).next().unwrap()), "{language}");
    }
}

#[test]
fn the_example_configuration_file_is_accepted() {
    let directory = TempDir::new().unwrap();
    let file = blocks(CONFIGURATION, "toml").next().unwrap();
    std::fs::write(directory.path().join("c.toml"), file).unwrap();
    let serve = lowwater(directory.path(), "serve -c c.toml --http :0 --kafka off --data-dir data");
    let topic = Broker::start_as(serve, directory).run("topic create t --json").json();
    assert_eq!(topic["partitions"].as_array().unwrap().len(), 3);
}

#[test]
fn every_setting_is_listed_with_its_default() {
    let listed_default = |name: &str| {
        let start = format!("| `{name}` | `");
        let row = CONFIGURATION.lines().find_map(|line| line.strip_prefix(&start));
        row.unwrap_or_else(|| panic!("{name} is not listed")).split('`').next().unwrap()
    };
    for (name, default) in Settings::default().entries() {
        let mut settings = Settings::default();
        settings.set(name, listed_default(name)).unwrap();
        assert_eq!(settings.entries().find(|entry| entry.0 == name), Some((name, default)));
    }
    for (name, default) in lowwater_retention::TopicConfig::default().entries() {
        assert_eq!(
            lowwater_retention::canonical(name, listed_default(name)),
            Ok(default),
            "{name}"
        );
    }
}

#[test]
fn every_option_is_listed() {
    let client_commands = [
        "topic create",
        "topic set",
        "topic trim",
        "retention",
        "produce",
        "consume",
        "group reset",
        "group delete",
        "user create",
        "bench",
    ];
    let pages = client_commands.map(|command| (command, CLI));
    let others = [("serve", CONFIGURATION), ("backup", BACKUP), ("restore", BACKUP)];
    for (command, page) in pages.into_iter().chain(others) {
        let help = lowwater(Path::new("."), &format!("{command} -h")).output().unwrap().text();
        let words = help.split(|it: char| !it.is_ascii_lowercase() && it != '-');
        for option in words.filter(|word| word.starts_with("--") && *word != "--help") {
            assert!(page.contains(option), "{command} {option} is not in the manual");
        }
    }
}

#[test]
fn nothing_has_a_second_spelling_that_the_manual_lacks() {
    let spellings = [
        "topic ls",
        "group ls",
        "user ls",
        "user create a --allow read:topics=t",
        "produce t --format ndjson",
    ];
    for words in spellings {
        // With a URL that is refused, a spelling that is taken reaches no broker.
        let output = lowwater(Path::new("."), &format!("{words} --url ftp://")).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{words}");
    }
}

#[test]
fn the_architecture_names_every_crate_and_only_files_that_exist() {
    let crates = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let page = std::fs::read_to_string(crates.join("../docs/architecture.md")).unwrap();
    let paths = page.split('`').filter(|it| it.contains("/src/") && !it.contains(' '));
    let (found, missing): (Vec<_>, Vec<_>) = paths.partition(|it| crates.join(it).exists());
    assert!(missing.is_empty() && !found.is_empty(), "{missing:?}");
    for entry in crates.read_dir().unwrap() {
        let name = entry.unwrap().file_name();
        assert!(page.contains(&format!("| `{}` |", name.display())), "{name:?}");
    }
}
