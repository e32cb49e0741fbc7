//! End-to-end tests on real Postgres, Redis and search engines. `make test` starts them.

#![recursion_limit = "256"]

mod any_table;
mod caches;
mod changes;
mod chaos;
mod connections;
mod deployed;
mod formats;
mod layout;
mod manual;
mod openverse_rows;
mod pool;
mod popularity;
mod progress;
mod refresh;
mod reprocess;
mod safety;
mod search;
mod stored_hashes;
mod support;
mod template;
mod terms;
mod upgrade;
mod verify;
