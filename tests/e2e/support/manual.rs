//! Runs the manual's own commands.

use tokio::process::Command;

use super::{Site, in_checkout, in_time};

/// The code blocks in `language` under a heading of a page, or on the whole page if it is empty.
pub fn blocks(page: &str, heading: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(in_checkout(page)).unwrap();
    let section = match heading {
        "" => text.as_str(),
        _ => {
            let (_, rest) = text.split_once(&format!("\n## {heading}\n")).unwrap();
            rest.split("\n## ").next().unwrap()
        }
    };
    let opening = format!("```{language}\n");
    let starts = section.split(&opening).skip(1);
    starts
        .map(|start| start.split("```").next().unwrap().to_owned())
        .collect()
}

impl Site {
    /// Runs a script with the site's variables and `more`, and returns its output. Every command
    /// in it must succeed.
    pub async fn shell(&self, script: &str, more: &[(&str, &str)]) -> String {
        let own_folder = self.command.parent().unwrap().display();
        let programs = super::variable("FRESHET_TEST_POSTGRES_PROGRAMS");
        let path = format!("{own_folder}:{programs}:{}", super::variable("PATH"));
        let mut command = Command::new("bash");
        command.args(["-euo", "pipefail", "-c", script]);
        command.current_dir(self.folder.path()).env_clear();
        command.envs(&self.variables).env("PATH", path);
        command.envs(more.iter().copied()).kill_on_drop(true);
        let output = in_time(script, command.output()).await.unwrap();
        let printed = String::from_utf8_lossy(&output.stdout).into_owned();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{script}\n{printed}{errors}");
        printed
    }
}
