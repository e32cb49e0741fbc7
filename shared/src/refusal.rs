//! A row that is not in the index for a fault of its own. Pure.

/// Never log `reason`: it may quote the row.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    /// The row's key.
    pub key: String,
    /// The field at fault, where one is.
    pub field: Option<String>,
    /// The words of Postgres or of the engine.
    pub reason: String,
    /// Several rows have the key, and one of them is in the index.
    pub is_indexed: bool,
}

impl Refusal {
    /// Takes the field's name from the engine's wording.
    pub fn by_engine(key: &str, reason: &str) -> Self {
        let forms = [("mapping for [", ']'), ("field [", ']'), ("field=\"", '"')];
        let field = forms
            .iter()
            .find_map(|(before, after)| Some(reason.split_once(before)?.1.split_once(*after)?.0));
        Self {
            key: key.to_owned(),
            field: field.map(String::from),
            reason: reason.to_owned(),
            is_indexed: false,
        }
    }

    /// The key and the field, which are safe to show anywhere.
    pub fn headline(&self) -> String {
        let key: String = self.key.chars().take(80).collect();
        match &self.field {
            _ if self.is_indexed => format!("key {key:?} occurs more than once"),
            Some(field) => format!("key {key:?} was refused for its field {field:?}"),
            None => format!("key {key:?} was refused"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_field_is_read_from_each_wording() {
        for (reason, field) in [
            (
                "mapper_parsing_exception: failed to parse field [n] of type [long] in document \
                 with id '5'",
                Some("n"),
            ),
            (
                "Document contains at least one immense term in field=\"extension\" (whose",
                Some("extension"),
            ),
            (
                "object mapping for [tags] tried to parse field [null] as object",
                Some("tags"),
            ),
            ("a key must have 1 to 512 bytes", None),
        ] {
            assert_eq!(Refusal::by_engine("5", reason).field.as_deref(), field);
        }
    }
}
