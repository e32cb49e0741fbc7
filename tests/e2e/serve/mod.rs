//! `freshet serve`.

mod background;
mod console;
mod http;
