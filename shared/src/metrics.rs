//! Metrics in CloudWatch's embedded format, which Lambda takes from standard output, and the events
//! that a long-running process counts. It touches nothing else.

use serde_json::{Value, json};

use crate::message::RunKind;

/// Something that this process has done.
#[non_exhaustive]
pub enum Event<'a> {
    /// A batch of changes has reached the index that is searched.
    Drained {
        /// The collection's name.
        collection: &'a str,
        /// Repeats included.
        changes: i64,
        /// For each write in it, the time since that was queued.
        lag_seconds: &'a [f64],
    },
    /// A run has ended.
    RunEnded {
        /// The collection's name.
        collection: &'a str,
        /// Its job.
        kind: RunKind,
        /// The name of its last state.
        state: &'static str,
    },
    /// A cache has taken an invalidation, or failed to.
    Purged {
        /// The cache's name.
        cache: &'static str,
        /// If not, it is tried again.
        succeeded: bool,
    },
}

pub(crate) fn publish(stack: &str, collection: &str, values: &[(&str, i64)]) {
    println!("{}", line(stack, collection, values));
}
fn line(stack: &str, collection: &str, values: &[(&str, i64)]) -> Value {
    let unit = |name: &str| {
        if name.ends_with("Seconds") {
            "Seconds"
        } else {
            "Count"
        }
    };
    let metrics: Vec<_> = values
        .iter()
        .map(|(name, _)| json!({"Name": name, "Unit": unit(name)}))
        .collect();
    let mut line: Value = values.iter().copied().collect();
    line["Stack"] = stack.into();
    line["Collection"] = collection.into();
    line["_aws"] = json!({
        "Timestamp": chrono::Utc::now().timestamp_millis(),
        "CloudWatchMetrics": [{"Namespace": "freshet", "Dimensions": [["Stack"], ["Stack", "Collection"]], "Metrics": metrics}],
    });
    line
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_line_declares_each_value_that_it_holds() {
        let line = super::line("search", "works", &[("OldestChangeSeconds", 7)]);
        let declared = &line["_aws"]["CloudWatchMetrics"][0]["Metrics"][0];
        assert_eq!(declared["Unit"], "Seconds");
        assert_eq!(line[declared["Name"].as_str().unwrap()], 7);
    }
}
