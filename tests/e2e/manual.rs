//! The manual agrees with the command and with the checkout.

use std::path::{Path, PathBuf};
use std::process::Command;

use regex::Regex;

use crate::support::{files_under, in_checkout};

/// Everything after this line of `docs/commands.md` is made from `--help`.
const REFERENCE_STARTS: &str = "<!-- Made from --help; see CONTRIBUTING.md. -->\n";

fn help(command: &[String]) -> String {
    let mut freshet = Command::new(env!("CARGO_BIN_EXE_freshet"));
    let output = freshet
        .args(command)
        .arg("--help")
        .env_clear()
        .output()
        .unwrap();
    assert!(output.status.success(), "freshet {command:?} --help");
    String::from_utf8(output.stdout).unwrap()
}

pub fn subcommands(help: &str) -> Vec<String> {
    let Some((_, listed)) = help.split_once("\nCommands:\n") else {
        return Vec::new();
    };
    let lines = listed.lines().take_while(|line| !line.is_empty());
    let names = lines.filter_map(|line| line.split_whitespace().next());
    names
        .filter(|name| *name != "help")
        .map(String::from)
        .collect()
}

/// Adds the section of `command`, or those of the commands under it.
fn add_sections(reference: &mut String, command: &[String]) {
    let help = help(command);
    let subcommands = subcommands(&help);
    if command.is_empty() {
        reference.push_str(&format!("\n```text\n{help}```\n"));
    } else if subcommands.is_empty() {
        let (summary, details) = help.split_once("\n\n").unwrap();
        let (details, _) = details.split_once("\n\nGlobal options:").unwrap();
        let lines = details.lines().filter(|line| !line.contains("-h, --help"));
        let details = lines.collect::<Vec<_>>().join("\n");
        let details = details.trim_end_matches("Options:").trim_end();
        let name = command.join(" ");
        reference.push_str(&format!(
            "\n## {name}\n\n{summary}.\n\n```text\n{details}\n```\n"
        ));
    }
    for name in subcommands {
        add_sections(reference, &[command, &[name]].concat());
    }
}

#[test]
fn the_command_reference_is_what_help_prints() {
    let path = in_checkout("docs/commands.md");
    let page = std::fs::read_to_string(&path).unwrap();
    let (introduction, _) = page.split_once(REFERENCE_STARTS).unwrap();
    let mut wanted = format!("{introduction}{REFERENCE_STARTS}");
    add_sections(&mut wanted, &[]);

    if std::env::var_os("FRESHET_UPDATE_MANUAL").is_some() {
        std::fs::write(&path, &wanted).unwrap();
    }
    let page = std::fs::read_to_string(&path).unwrap();
    assert!(
        page == wanted,
        "docs/commands.md is outdated; run with FRESHET_UPDATE_MANUAL=1"
    );
    let unexplained = wanted.lines().find(|line| line.ends_with(' '));
    assert_eq!(unexplained, None, "an argument has no help text");
}

fn pages() -> Vec<PathBuf> {
    let mut pages = files_under("docs", "md");
    pages.extend(["README.md", "CONTRIBUTING.md"].map(in_checkout));
    pages
}

/// The anchors that GitHub gives to the headings of a page.
fn anchors(page: &Path) -> Vec<String> {
    let text = std::fs::read_to_string(page).unwrap();
    let headings = text.lines().filter(|line| line.starts_with('#'));
    let anchor = |heading: &str| {
        let mut words = heading.trim_start_matches('#').trim().to_lowercase();
        words.retain(|letter| letter.is_alphanumeric() || " -_".contains(letter));
        words.replace(' ', "-")
    };
    headings.map(anchor).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let link = Regex::new(r"\]\(([^)#:]*)(?:#([^)]+))?\)").unwrap();
    let mut checked = 0;
    for page in pages() {
        let text = std::fs::read_to_string(&page).unwrap();
        for found in link.captures_iter(&text) {
            let target = match &found[1] {
                "" => page.clone(),
                path => page.parent().unwrap().join(path),
            };
            assert!(target.exists(), "{}: {}", page.display(), &found[0]);
            if let Some(anchor) = found.get(2) {
                let has_heading = anchors(&target).contains(&anchor.as_str().to_owned());
                assert!(has_heading, "{}: {}", page.display(), &found[0]);
            }
            checked += 1;
        }
    }
    assert!(checked > 0);
}
