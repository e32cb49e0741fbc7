//! Reads judgements from CSV. Pure.

use anyhow::Result;
use csv::{ReaderBuilder, StringRecord, Trim};
use freshet_shared::usage;

use super::judgements::{JudgedQuery, Judgements, parse_grade};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// A title or some notes may stand above the header.
const MAX_RECORDS_ABOVE_HEADER: usize = 20;

// Each list has the names that a column may have, in lower case and without punctuation. An earlier
// name wins, since a plain `id` may be the query's own.
const QUERY_NAMES: &[&str] = &["query", "querytext", "question", "search", "q"];
const ROW_NAMES: &[&str] = &["documentid", "docid", "document", "doc", "identifier", "id"];
const GRADE_NAMES: &[&str] = &[
    "grade",
    "relevance",
    "rating",
    "judgement",
    "judgment",
    "score",
    "label",
    "relevant",
];

/// Positions in a record.
struct Columns {
    query: usize,
    rows: RowColumns,
    header: StringRecord,
}

enum RowColumns {
    /// Without a grade, each row is relevant.
    One {
        identifier: usize,
        grade: Option<usize>,
    },
    /// All of a query's relevant rows, with spaces or commas between them.
    List(usize),
}

/// `None` if the text has no header that names a query and its rows.
pub fn read(text: &str) -> Option<Result<Vec<JudgedQuery>>> {
    DELIMITERS.into_iter().find_map(|delimiter| {
        let reader = ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .trim(Trim::All)
            .from_reader(text.as_bytes());
        let mut records = reader.into_records();
        let mut first_records = records
            .by_ref()
            .take(MAX_RECORDS_ABOVE_HEADER + 1)
            .flatten();
        let columns = first_records.find_map(|record| Columns::of_header(&record))?;
        Some(read_records(&columns, records))
    })
}

fn read_records(
    columns: &Columns,
    records: impl Iterator<Item = csv::Result<StringRecord>>,
) -> Result<Vec<JudgedQuery>> {
    let mut judgements = Judgements::default();
    for record in records {
        let record = record?;
        let is_blank = record.iter().all(str::is_empty);
        // As where two files were joined.
        let is_header = record == columns.header;
        if is_blank || is_header {
            continue;
        }
        let line = record.position().map_or(0, csv::Position::line);
        let added = columns.add(&record, &mut judgements);
        added.map_err(|error| usage!("line {line}: {error}"))?;
    }
    Ok(judgements.into_queries())
}

impl Columns {
    fn of_header(record: &StringRecord) -> Option<Self> {
        let names = Vec::from_iter(record.iter().map(plain_name));
        let find = |wanted: &[&str]| {
            let position_of = |wanted: &&str| names.iter().position(|name| name == wanted);
            wanted.iter().find_map(position_of)
        };
        let query = find(QUERY_NAMES)?;
        let is_list =
            |name: &String| name == "ids" || (name.starts_with("relevant") && name != "relevant");
        let rows = match (names.iter().position(is_list), find(ROW_NAMES)) {
            (Some(list), _) => RowColumns::List(list),
            (None, Some(identifier)) => RowColumns::One {
                identifier,
                grade: find(GRADE_NAMES),
            },
            (None, None) => RowColumns::List(find(&["relevant"])?),
        };
        Some(Self {
            query,
            rows,
            header: record.clone(),
        })
    }

    fn add(&self, record: &StringRecord, judgements: &mut Judgements) -> Result<()> {
        if record
            .iter()
            .skip(self.header.len())
            .any(|cell| !cell.is_empty())
        {
            return Err(usage!(
                "it has {} values, and the header {}; put quotes around a value that holds the delimiter",
                record.len(),
                self.header.len()
            ));
        }
        let cell = |position: usize| record.get(position).unwrap_or_default();
        let query = judgements.query(cell(self.query))?;
        match self.rows {
            RowColumns::List(position) => {
                let is_separator =
                    |character: char| character.is_whitespace() || ",;".contains(character);
                let identifiers = cell(position).split(is_separator);
                for identifier in identifiers.filter(|identifier| !identifier.is_empty()) {
                    query.judge(identifier, 1.0)?;
                }
                Ok(())
            }
            RowColumns::One { identifier, .. } if cell(identifier).is_empty() => Err(usage!(
                "{:?} has no identifier; write that of the row which was judged",
                query.text
            )),
            RowColumns::One { identifier, grade } => {
                let grade = grade.map(|position| self.grade(position, cell(position)));
                let grade = grade.transpose()?;
                query.judge(cell(identifier), grade.unwrap_or(1.0))
            }
        }
    }

    fn grade(&self, position: usize, text: &str) -> Result<f64> {
        let grade = parse_grade(text);
        let is_yes_or_no = grade.as_ref().is_ok_and(|grade| *grade <= 1.0);
        if plain_name(&self.header[position]) == "relevant" && !is_yes_or_no {
            return Err(usage!(
                "`relevant` is {text:?}, and not 0 or 1; call the column `relevant_ids` if it lists rows, or `grade`"
            ));
        }
        grade
    }
}

fn plain_name(name: &str) -> String {
    let mut name = name.to_lowercase();
    name.retain(char::is_alphanumeric);
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> String {
        match read(text) {
            None => "no header".into(),
            Some(Err(error)) => error.to_string(),
            Some(Ok(queries)) => {
                let show = |query: &JudgedQuery| format!("{} {:?}", query.text, query.grades);
                Vec::from_iter(queries.iter().map(show)).join(" / ")
            }
        }
    }

    #[test]
    fn each_usual_layout_gives_the_same_judgements() {
        for text in [
            "query,id\nred pan,1\nlid,3\nred pan,2\n",
            "Judged in May\n\nQuery;Doc ID;Grade;\n red  pan ;1;1;\nred pan;2;1.0;\n;;;\nlid;3;yes;\n",
            "id\tquestion\trelevant_rows\n7\tred pan\t1 2\n8\tlid\t3\n",
            "q,relevant\n\"red\npan\",\"1, 2\"\nq,relevant\nlid,3",
            "id,query,doc_id,relevant\n7,red pan,1,1\n7,red pan,2,1\n7,red pan,2,1\n8,lid,3,true\n",
        ] {
            assert_eq!(
                shown(text),
                r#"red pan {"1": 1.0, "2": 1.0} / lid {"3": 1.0}"#,
                "{text}"
            );
        }
    }

    #[test]
    fn a_wrong_line_is_named() {
        for (text, expected) in [
            ("pan,1\nlid,2\n", "no header"),
            ("query,id\npan, red,1\n", "line 2: it has 3 values"),
            ("query,id\npan,1\n,2\n", "line 3: the query is empty"),
            ("query,id\npan\n", "line 2: \"pan\" has no identifier"),
            (
                "id,query,relevant\n1,pan,28\n",
                "line 2: `relevant` is \"28\"",
            ),
            ("query,id,grade\npan,1,\n", "line 2: the grade is \"\""),
            (
                "query,id,grade\npan,1,NaN\n",
                "line 2: the grade is \"NaN\"",
            ),
            (
                "query,id,grade\npan,1,1\npan,1,2\n",
                "line 3: \"1\" has the grades 1 and 2",
            ),
        ] {
            assert!(shown(text).starts_with(expected), "{text}: {}", shown(text));
        }
    }
}
