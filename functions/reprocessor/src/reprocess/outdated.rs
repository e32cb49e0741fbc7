//! What a stamp says must be redone, and why. Pure.

use anyhow::Result;
use freshet_shared::document::version::{CODE_VERSION, Feature};
use freshet_shared::indices::stamps::{BuildInputs, Stamp};
use freshet_shared::refused;

/// Older code must not write over what newer code has stamped.
pub(super) fn refuse_newer_code(stamped: i32) -> Result<()> {
    if stamped <= CODE_VERSION {
        return Ok(());
    }
    Err(refused!(
        "the index was written by code version {stamped}, and this is the older version \
         {CODE_VERSION}; upgrade freshet, or refresh"
    ))
}
#[derive(Debug, PartialEq)]
pub(super) struct Outdated {
    features: Vec<Feature>,
    pub reason: &'static str,
}

impl Outdated {
    pub fn everything(reason: &'static str) -> Self {
        Self {
            features: vec![
                Feature::CoreFields,
                Feature::Sensitivity,
                Feature::Fingerprints,
                Feature::TextFeatures,
            ],
            reason,
        }
    }

    /// Given that the rows are as the stamp found them. `floor` is each feature's lowest compatible
    /// code version.
    pub fn by_stamp(stamp: &Stamp, now: &BuildInputs, floor: fn(Feature) -> i32) -> Self {
        let then = &stamp.recipe;
        let mut outdated = Self {
            features: Vec::new(),
            reason: "current",
        };
        for (feature, has_changed, reason) in [
            (
                Feature::TextFeatures,
                then.text_features != now.text_features,
                "text_features",
            ),
            (
                Feature::Fingerprints,
                then.fingerprints != now.fingerprints,
                "rules",
            ),
            (Feature::Sensitivity, then.terms != now.terms, "terms"),
            (
                Feature::CoreFields,
                then.settings != now.settings,
                "settings",
            ),
        ] {
            let is_old = stamp.code_version < floor(feature);
            if is_old || has_changed {
                outdated.features.push(feature);
                outdated.reason = if is_old || outdated.reason == "code" {
                    "code"
                } else {
                    reason
                };
            }
        }
        outdated
    }

    pub fn is_nothing(&self) -> bool {
        self.features.is_empty()
    }

    pub fn documents(&self) -> bool {
        self.features
            .iter()
            .any(|feature| *feature != Feature::TextFeatures)
    }

    pub fn text_features(&self) -> bool {
        self.features.contains(&Feature::TextFeatures)
    }

    pub fn is_only_rules(&self) -> bool {
        self.features == [Feature::Fingerprints] && self.reason == "rules"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_features_below_their_floor_or_with_new_rules_are_redone() {
        let recipe = BuildInputs {
            settings: "s".into(),
            terms: "t".into(),
            fingerprints: "f".into(),
            text_features: (Vec::new(), 1),
        };
        let stamp = Stamp {
            id: 1,
            range: Default::default(),
            code_version: 3,
            recipe: recipe.clone(),
            checksum: String::new(),
            void: false,
        };
        assert!(Outdated::by_stamp(&stamp, &recipe, |_| 3).is_nothing());

        let table_only = Outdated::by_stamp(&stamp, &recipe, |feature| {
            if feature == Feature::TextFeatures {
                4
            } else {
                2
            }
        });
        assert_eq!(
            (
                table_only.text_features(),
                table_only.documents(),
                table_only.reason
            ),
            (true, false, "code")
        );

        let new_rules = BuildInputs {
            fingerprints: "g".into(),
            ..recipe
        };
        assert!(Outdated::by_stamp(&stamp, &new_rules, |_| 3).is_only_rules());
        assert!(
            !Outdated::by_stamp(&stamp, &new_rules, |feature| {
                if feature == Feature::Fingerprints {
                    4
                } else {
                    3
                }
            })
            .is_only_rules()
        );
    }
}
