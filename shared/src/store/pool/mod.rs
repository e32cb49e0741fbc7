//! The tables of the recommendation pool. It touches only Postgres.
//!
//! Functions that take `is_live` want `SourceQuery::task_is_live`, and so also read the
//! collection's table.

pub mod barren_works;
pub mod reviews;
pub mod tasks;

use self::barren_works::TABLE as BARREN_WORKS;
use self::reviews::TABLE as REVIEWS;
use self::tasks::TABLE as TASKS;
use crate::postgres::quote_text;

/// The condition for a row called `candidate`, with `identifier` and `revision`, to be worth
/// asking about: it has no task, and this revision has been neither reviewed nor tried in vain.
pub fn is_untried_sql(collection: &str, criteria: &str) -> String {
    let is_its_own = format!(
        "collection = {} AND identifier = candidate.identifier",
        quote_text(collection)
    );
    let criteria = quote_text(criteria);
    format!(
        "NOT EXISTS (SELECT FROM {TASKS} WHERE {is_its_own})
         AND NOT EXISTS (SELECT FROM {REVIEWS} WHERE {is_its_own} AND revision = candidate.revision)
         AND NOT EXISTS (
            SELECT FROM {BARREN_WORKS}
            WHERE {is_its_own} AND revision = candidate.revision AND criteria = {criteria})"
    )
}
