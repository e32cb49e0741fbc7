//! `freshet serve`.

mod background;
mod http;
mod proxies;
mod restarts;
