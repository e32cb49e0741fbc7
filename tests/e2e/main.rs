//! End-to-end tests on real Postgres, Redis and search engines. `make test` starts them.

#![recursion_limit = "256"]

mod access;
mod any_key;
mod any_table;
mod any_value;
mod asking;
mod caches;
mod changes;
mod chaos;
mod connections;
mod database;
mod deployed;
mod examples;
mod explain;
mod filters;
mod first_minutes;
mod formats;
mod init;
mod layout;
mod log;
mod manual;
mod matching;
mod meaning;
mod migrations;
mod openverse_rows;
mod pgsync;
mod pool;
mod popularity;
mod progress;
mod refresh;
mod related;
mod related_in_practice;
mod relevance;
mod reprocess;
mod safety;
mod sam_local;
mod search;
mod serve;
mod stored_hashes;
mod support;
mod template;
mod terms;
mod uninstall;
mod upgrade;
mod verify;
