//! The rows and fields that one caller may see. Pure.

use std::collections::BTreeSet;

use anyhow::Result;
use freshet_shared::document::DocumentShape;
use freshet_shared::internal::access::{AccessSettings, check_hidden_fields};
use freshet_shared::internal::condition::{UNINDEXED_FIELD, Unindexed, WrittenCondition};
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

use super::{Claim, Denial, HiddenFields};
use crate::clauses::Clauses;
use crate::filters::Filters;
use crate::live_index::LiveIndex;
use crate::mapping::{is_within, paths_to};
use crate::scope::Needs;
use crate::visit::Freshness;

pub(crate) struct Grant {
    /// A token's. They bind apart from the caller's own.
    conditions: Filters,
    /// Those of the settings and of the token.
    pub hidden: HiddenFields,
    /// The token's own, which nothing else has checked against the collection.
    hidden_by_token: Vec<String>,
    pub allows_sensitive: bool,
    pub freshness: Freshness,
}

impl Grant {
    /// For a command, and for a collection with no `access` table.
    pub fn everything() -> Self {
        Self {
            conditions: Filters::default(),
            hidden: HiddenFields::default(),
            hidden_by_token: Vec::new(),
            allows_sensitive: true,
            freshness: Freshness::MayBeCached,
        }
    }

    pub fn of_claim(collection: &Collection, claim: &Claim) -> Result<Self> {
        let mut conditions = Filters::default();
        for filter in &claim.filter {
            conditions.add_filter(filter)?;
        }
        if let Some(text) = &claim.condition {
            conditions.add_where(WrittenCondition::parse("its where", text)?)?;
        }
        check_hidden_fields(collection, "its hidden_fields", &claim.hidden_fields)?;
        let of_settings = collection
            .access
            .iter()
            .flat_map(AccessSettings::all_hidden);
        let mut hidden = HiddenFields::from_iter(of_settings.chain(&claim.hidden_fields));
        let mut texts = collection
            .text_fields
            .iter()
            .chain(&collection.text_features);
        if texts.any(|field| hidden.reveals_any(field)) {
            // They tell which rules a text matches.
            hidden.add("fingerprints");
        }
        Ok(Self {
            conditions,
            hidden,
            hidden_by_token: claim.hidden_fields.clone(),
            allows_sensitive: claim.sensitive,
            freshness: Freshness::MayBeCached,
        })
    }

    pub fn has_conditions(&self) -> bool {
        !self.conditions.is_empty()
    }

    pub fn require_sensitive(&self) -> Result<()> {
        if self.allows_sensitive {
            return Ok(());
        }
        let detail =
            "sensitive results need a token with \"sensitive\": true; leave the parameter out";
        Err(Denial::Forbidden(detail.into()).into())
    }

    /// What tells it from other grants in a response's key. Two tokens that say the same share it.
    pub fn cache_name(&self) -> String {
        let Self {
            conditions,
            hidden,
            allows_sensitive,
            ..
        } = self;
        format!(
            "[{}{hidden:?} {allows_sensitive}] ",
            conditions.cache_name()
        )
    }

    /// Neither the time nor a change of a quiet column purges a cache, so no row may leave the grant by
    /// those.
    pub fn may_be_cached(&self, collection: &Collection) -> bool {
        if self.freshness == Freshness::FromTheIndex || self.conditions.may_depend_on_the_time() {
            return false;
        }
        let may_follow_a_quiet_column = |path: &&str| {
            let mut computed = collection.fields.keys().chain(collection.include.keys());
            let mut quiet = collection.quiet_columns.iter();
            computed.any(|name| is_within(path, name)) || quiet.any(|name| is_within(path, name))
        };
        collection.quiet_columns.is_empty()
            || !self
                .conditions
                .named_fields()
                .iter()
                .any(may_follow_a_quiet_column)
    }

    pub fn needs(&self, collection: &Collection) -> Needs {
        if self.hidden_by_token.is_empty() {
            self.conditions.needs(collection)
        } else {
            Needs::Mapping
        }
    }

    /// The query for its rows. `None` where that is every row.
    pub fn query(&self, index: &LiveIndex<'_>) -> Result<Option<Value>> {
        // The cause would list the hidden fields.
        self.try_query(index).map_err(|_| {
            let name = &index.collection.name;
            Denial::Forbidden(format!(
                "the token names a field that {name} does not have or cannot filter so; correct the token. \
                 `freshet token {name}` with the same conditions says which"
            ))
            .into()
        })
    }

    /// As `query`, with an error that is only for an operator.
    pub fn try_query(&self, index: &LiveIndex<'_>) -> Result<Option<Value>> {
        // After a rename, the field would be shown under its new name.
        let is_unknown = |name: &&String| !index.mapping().may_have(name);
        if index.collection.shape == DocumentShape::Columns
            && let Some(name) = self.hidden_by_token.iter().find(is_unknown)
        {
            return Err(freshet_shared::usage!(
                "the hidden field {name:?} is in no document; correct its name"
            ));
        }
        if !self.has_conditions() && self.hidden_by_token.is_empty() {
            return Ok(None);
        }
        let mut clauses = Clauses::default();
        self.conditions
            .add_clauses(&index.with_every_field(), &mut clauses)?;
        clauses
            .must_not
            .extend(self.written_without_its_fields(index));
        Ok(Some(json!({"bool": clauses})))
    }

    /// Between a rename and its refresh, an edited row has the new name. It would pass `tenant_id!=8`,
    /// and show a hidden value.
    fn written_without_its_fields(&self, index: &LiveIndex<'_>) -> Option<Value> {
        let mut named = self.conditions.named_fields();
        named.extend(self.hidden_by_token.iter().map(String::as_str));
        let mut paths = BTreeSet::from_iter(named.iter().flat_map(|name| paths_to(name)));
        // `EXISTS` names only the include.
        let members = index.mapping().facts.keys().map(String::as_str);
        paths.extend(members.filter(|path| named.iter().any(|name| is_within(path, name))));
        let notes = Vec::from_iter(paths.into_iter().map(|path| Unindexed::Gone.note(path)));
        let has_notes = index.has_field(UNINDEXED_FIELD);
        has_notes.then(|| json!({"terms": {UNINDEXED_FIELD: notes}}))
    }
}
