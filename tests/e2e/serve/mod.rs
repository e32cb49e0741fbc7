//! `freshet serve`.

mod background;
mod console;
mod http;
mod proxies;
mod restarts;
