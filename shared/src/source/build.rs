//! Turns one fetched row into a document. Every row passes through here, so it touches no service
//! and reads the row by the positions that `SourceQuery::select_list` gives.

use anyhow::Result;
use tokio_postgres::types::{FromSql, Type};

use super::query::Fact;
use super::vectors::NeededVector;
use super::{BuiltDocument, Page, Reader};
use crate::document::cell::{Cell, CellType};
use crate::document::{self, JsonWriter, RowFacts, WrittenRow};
use crate::postgres::Row;
use crate::store::vector_uses::UseState;

impl Reader {
    pub(super) fn build(&self, row: &Row, page: &mut Page) -> Result<()> {
        let source = &self.source;
        let collection = &source.collection;
        let facts = RowFacts {
            key: row.try_get(Fact::Key.position())?,
            key_type: source.key.key_type(),
            identifier: row.try_get(Fact::Identifier.position())?,
            user_reported: row.try_get(Fact::IsMarked.position())?,
            has_task: row.try_get(Fact::HasTask.position())?,
        };
        let mut position = Fact::ALL.len();
        let mut cells = Vec::with_capacity(source.columns.len());
        for column in &source.columns {
            cells.push(read_cell(row, position, column.cell_type)?);
            position += 1;
        }
        let row_hash = row.try_get(position)?;

        let start = page.documents.len();
        let mut writer = JsonWriter::open(&mut page.documents);
        let WrittenRow {
            output,
            mut details,
        } = collection
            .shape
            .write(&mut writer, collection, &source.fields, &facts, &cells);
        details.gone_fields.clone_from(&self.gone_fields);
        let recipe = self.model.as_ref().map(|model| &model.recipe);
        let input = recipe.and_then(|recipe| recipe.input_of(collection, &output.texts));
        details.text_hash = input.as_ref().map(|input| input.hash);
        let (sensitivity, digest) = document::finish_with(
            writer,
            collection,
            &self.rules,
            Some(&self.patterns),
            &facts,
            &output,
            &details,
        );

        let kept = output
            .texts
            .iter()
            .filter(|text| self.kept_fields.iter().any(|field| field == text.field));
        let texts: Vec<_> = kept
            .map(|text| (text.field.to_owned(), text.value.to_string()))
            .collect();
        let provider = if texts.is_empty() {
            None
        } else {
            output.provider.map(String::from)
        };
        page.values_left_out += output.values_left_out;
        page.count_row(row_hash);
        page.push(BuiltDocument {
            key: facts.key.to_owned(),
            identifier: facts.identifier.to_owned(),
            sensitivity,
            digest,
            provider,
            texts,
            span: start..page.documents.len(),
            vector: input.map(|input| NeededVector {
                input,
                state: UseState::Owed,
            }),
        });
        Ok(())
    }
}

fn read_cell(row: &Row, position: usize, cell_type: CellType) -> Result<Cell<'_>> {
    let cell = match cell_type {
        CellType::Text => row.try_get::<_, Option<&str>>(position)?.map(Cell::Text),
        CellType::Jsonb => row
            .try_get::<_, Option<JsonText<'_>>>(position)?
            .map(|json| Cell::Text(json.0)),
        CellType::Integer => row.try_get::<_, Option<i64>>(position)?.map(Cell::Integer),
        CellType::Float => row.try_get::<_, Option<f64>>(position)?.map(Cell::Float),
        // `infinity` does not decode, and is left out like any date that the index cannot take.
        CellType::Time => row.try_get(position).ok().map(Cell::Time),
    };
    Ok(cell.unwrap_or(Cell::Null))
}

/// A `jsonb` value as it comes off the wire: a version byte, then its text.
struct JsonText<'a>(&'a str);

impl<'a> FromSql<'a> for JsonText<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        let text = raw.strip_prefix(&[1]).ok_or("unknown version of jsonb")?;
        Ok(Self(str::from_utf8(text)?))
    }

    fn accepts(sql_type: &Type) -> bool {
        *sql_type == Type::JSONB
    }
}
