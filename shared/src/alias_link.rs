//! One alias on one index. The search client reads it, and `freshet.indices` stores it. Pure.

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// One alias on one index. Its field names are a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AliasLink {
    /// The name that clients use.
    pub alias: String,
    /// The concrete index behind it.
    pub index: String,
    /// The link's filter and routing, as the engine gives them.
    pub options: Value,
}
