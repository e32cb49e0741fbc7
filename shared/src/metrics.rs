//! Metrics in CloudWatch's embedded format, which Lambda takes from standard output. It touches
//! nothing else.

use serde_json::{Value, json};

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
