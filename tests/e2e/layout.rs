//! The rules of `CONTRIBUTING.md` on what a module may touch.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex::Regex;

use crate::support::{files_under, in_checkout};

/// The layers of `shared`. A module imports only from its own layer and those before it.
const LAYERS: [&str; 6] = [
    "condition counts deadline document duration fault fingerprint key message postgres_text refusal settings \
     source_state terms variables waiting without_aws words",
    "alias_link aws cache http metrics model postgres search tls transport",
    "capture source store",
    "runtime",
    "indices lambda ledger",
    "internal",
];

/// The product's code by path, without its comments, unit tests and `compat` modules.
fn product_code() -> BTreeMap<String, String> {
    let folders = ["shared/src", "functions", "infra/cli/src"];
    let mut code = BTreeMap::new();
    for file in folders
        .into_iter()
        .flat_map(|folder| files_under(folder, "rs"))
    {
        let path = file.strip_prefix(in_checkout("")).unwrap();
        let is_left_out = |part: &std::ffi::OsStr| {
            let name = Path::new(part).file_stem().unwrap();
            name == "compat" || name == "tests" || name == "snapshots"
        };
        if path.iter().any(is_left_out) {
            continue;
        }
        let text = std::fs::read_to_string(&file).unwrap();
        let before_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let lines = before_tests
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"));
        code.insert(
            path.display().to_string(),
            lines.collect::<Vec<_>>().join("\n"),
        );
    }
    code
}

fn matches(pattern: &str, text: &str) -> BTreeSet<String> {
    let pattern = Regex::new(pattern).unwrap();
    pattern
        .captures_iter(text)
        .map(|found| found[1].to_owned())
        .collect()
}

/// Each table in `docs/schema.md`, with the file or folder that it names as the owner.
fn documented_owners() -> BTreeMap<String, String> {
    let page = std::fs::read_to_string(in_checkout("docs/schema.md")).unwrap();
    let row = Regex::new(r"(?m)^\| `(\w+)` \|.*\]\(\.\./([^)]+)\) \|").unwrap();
    let owner = |found: regex::Captures| (found[1].to_owned(), found[2].to_owned());
    row.captures_iter(&page).map(owner).collect()
}

#[test]
fn the_schema_page_lists_every_table() {
    let mut created = BTreeSet::from(["migrations".to_owned()]);
    for migration in files_under("shared/migrations", "sql") {
        let sql = std::fs::read_to_string(migration).unwrap();
        created.extend(matches(r"CREATE [A-Z ]*TABLE [A-Z ]*freshet\.(\w+)", &sql));
    }
    assert_eq!(
        documented_owners().into_keys().collect::<BTreeSet<_>>(),
        created
    );
}

#[test]
fn only_its_owner_names_a_table_in_sql() {
    let owners = documented_owners();
    let in_sql = r#"(?:(?:FROM|INTO|JOIN|UPDATE|USING|TABLE|VACUUM|ANALYZE)\s[^"\s]*\s*|["'])freshet\.(\w+)"#;
    let mut named = BTreeSet::new();
    for (path, code) in product_code() {
        for table in matches(in_sql, &code) {
            if let Some(owner) = owners.get(&table) {
                assert!(
                    path.starts_with(owner),
                    "{path} names {table}, which {owner} owns"
                );
                named.insert(table);
            }
        }
    }
    // Only a function of the schema writes this one.
    named.insert("last_version".into());
    assert_eq!(named, owners.into_keys().collect());
}

#[test]
fn no_module_of_shared_imports_from_a_later_layer() {
    let layer_of = |module: &str| {
        LAYERS
            .iter()
            .position(|layer| layer.split(' ').any(|name| name == module))
    };
    let mut faults = Vec::new();
    for (path, code) in product_code() {
        let Some(inside) = path
            .strip_prefix("shared/src/")
            .filter(|path| *path != "lib.rs")
        else {
            continue;
        };
        let module = inside.split(['/', '.']).next().unwrap();
        let layer = layer_of(module).unwrap_or_else(|| panic!("add {module} to LAYERS"));
        for imported in matches(r"crate::(\w+)", &code) {
            if layer_of(&imported).is_some_and(|other| other > layer) {
                faults.push(format!("{path} imports {imported}"));
            }
        }
    }
    assert_eq!(faults, Vec::<String>::new());
}

#[test]
fn released_paths_are_only_exported_and_never_used() {
    for (path, code) in product_code() {
        for statement in code
            .split(';')
            .filter(|statement| statement.contains("compat::"))
        {
            let is_export = statement.contains("#[doc(hidden)]") && statement.contains("pub use ");
            assert!(is_export, "{path}: {statement}");
        }
    }
}

#[test]
fn only_capture_itself_works_with_triggers() {
    for (path, code) in product_code() {
        let named = matches(r"\b(Capture|Alterations)\b", &code);
        assert!(
            named.is_empty() || path.starts_with("shared/src/capture/"),
            "{path} uses {named:?}; ask ChangeCapture"
        );
    }
}
