//! A Postgres server that one test may stop, copy and upgrade.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use super::site::bare_services;
use super::{Site, free_port, variable};

pub struct OwnPostgres {
    /// The folder of its programs.
    pub programs: String,
    pub port: u16,
    folder: tempfile::TempDir,
}

fn folder_for_all() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let for_all = std::fs::Permissions::from_mode(0o777);
    std::fs::set_permissions(folder.path(), for_all).unwrap();
    folder
}

impl OwnPostgres {
    /// With no data yet. `programs` names the variable that has their folder.
    pub fn of(programs: &str) -> Self {
        Self {
            programs: variable(programs),
            port: free_port(),
            folder: folder_for_all(),
        }
    }

    pub fn started(programs: &str) -> Self {
        let server = Self::of(programs);
        server.create_data();
        server.start();
        server
    }

    pub fn data(&self) -> String {
        self.folder.path().join("data").display().to_string()
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)
    }

    /// With checksums, since versions differ in their default and `pg_upgrade` needs them alike.
    pub fn create_data(&self) {
        self.run("initdb -D data -U postgres -A trust -E UTF8 --no-locale --no-sync -k");
    }

    pub fn start(&self) {
        self.start_with("");
    }

    /// `more` are options of `postgres`.
    pub fn start_with(&self, more: &str) {
        let options = "-h 127.0.0.1 -k '' -c wal_level=logical -c fsync=off";
        let port = self.port;
        self.run(&format!(
            "pg_ctl -D data -l log -w -o \"{options} -p {port} {more}\" start"
        ));
    }

    /// A standby on the same port, which gets nothing after this moment.
    pub fn standby(&self) -> Self {
        let standby = Self {
            programs: self.programs.clone(),
            port: self.port,
            folder: folder_for_all(),
        };
        let url = self.url("postgres");
        standby.run(&format!(
            "pg_basebackup -d {url} -D data -c fast --no-sync; touch data/standby.signal"
        ));
        standby
    }

    pub fn fail_over_to(&self, standby: &Self) {
        self.stop();
        standby.start();
        standby.run("pg_ctl -D data -w promote");
    }

    pub fn stop(&self) {
        self.run("pg_ctl -D data -w stop");
    }

    /// Runs a script in the server's folder, as the server's user, with its programs on the path.
    pub fn run(&self, script: &str) {
        let output = self.command(script).output().unwrap();
        let printed = String::from_utf8_lossy(&output.stdout);
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{script}\n{printed}{errors}");
    }

    /// Postgres refuses to run as root.
    fn command(&self, script: &str) -> Command {
        let is_root = self.folder.path().metadata().unwrap().uid() == 0;
        let user = "setpriv --reuid nobody --regid \"$(id -g nobody)\" --clear-groups";
        let wrapper = format!("exec {} bash -ec \"$0\"", if is_root { user } else { "" });
        let mut command = Command::new("bash");
        command.args(["-c", &wrapper, script]).env_clear();
        command.env("PATH", format!("{}:{}", self.programs, variable("PATH")));
        command.current_dir(self.folder.path());
        command
    }

    /// It must be dropped before the server.
    pub async fn site(&self) -> Site {
        let address = |name: &str| match name {
            "DATABASE_URL" => self.url("postgres"),
            _ => variable(name),
        };
        Site::on(address).await
    }
}

impl Drop for OwnPostgres {
    fn drop(&mut self) {
        let _ = self.command("pg_ctl -D data -m immediate stop").output();
    }
}

impl Site {
    /// From now on, freshet and the test use this database.
    pub fn move_to(&mut self, url: &str) {
        self.set("DATABASE_URL", url);
        self.direct = bare_services(&self.variables);
    }
}
