//! `freshet relevance`: runs the user's judged queries, and scores their results. It reads their
//! files, and touches only the search engine.

mod judgements;
mod measures;
mod report;
mod table;
mod trec;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Result;
use freshet_shared::fault::Fault;
use freshet_shared::settings::Collection;
use freshet_shared::terms::decode_text;
use freshet_shared::usage;
use futures::{StreamExt, TryStreamExt, stream};
use search_api::Search;
use search_api::internal::{MAX_QUERY_CHARACTERS, bypass_cache_of};

use self::judgements::JudgedQuery;
use self::report::{Report, ScoredQuery};
use self::trec::Topics;
use crate::app::App;
use crate::arguments::Relevance;

const MAX_FILE_BYTES: usize = 64 << 20;
/// Few, since visitors may be searching the same index.
const SEARCHES_AT_ONCE: usize = 4;

pub async fn relevance(app: &App, arguments: Relevance) -> Result<()> {
    let collection = app.collection(&arguments.collection)?;
    let mut queries = read_judgements(&arguments)?;
    let all_queries = queries.len();
    queries.retain(|query| query.relevant_rows() > 0);
    if queries.is_empty() {
        return Err(usage!(
            "{} has no query with a relevant row; give some a grade above 0",
            arguments.judgements.display()
        ));
    }
    // A cached answer may be older than the index.
    bypass_cache_of(&app.services, [collection.name.clone()].into())?;

    let scoring = stream::iter(&queries).map(|query| score(app, collection, query, &arguments));
    let scored = scoring.buffered(SEARCHES_AT_ONCE).try_collect().await?;
    let report = Report::new(scored, all_queries - queries.len());
    app.output.lines(&report, report.lines(arguments.worst), "")
}

fn read_judgements(arguments: &Relevance) -> Result<Vec<JudgedQuery>> {
    let text = read_text(&arguments.judgements)?;
    let queries = match &arguments.queries {
        Some(path) => {
            let topics = Topics::parse(&read_text(path)?);
            trec::read(&text, &topics.map_err(|error| in_file(path, &error))?)
        }
        None => table::read(&text).unwrap_or_else(|| Err(unknown_format(&text))),
    };
    queries.map_err(|error| in_file(&arguments.judgements, &error))
}

fn unknown_format(text: &str) -> anyhow::Error {
    if trec::looks_like_qrels(text) {
        return usage!("qrels have no queries' texts; name the file that has them with --queries");
    }
    usage!("it has no header that names a query and a row; begin it with `query,id,grade`")
}

fn read_text(path: &Path) -> Result<String> {
    let reading = || {
        let mut bytes = Vec::new();
        let mut file = File::open(path)?.take(MAX_FILE_BYTES as u64 + 1);
        file.read_to_end(&mut bytes)?;
        if bytes.len() > MAX_FILE_BYTES {
            return Err(usage!("it is over 64 MiB; split it"));
        }
        Ok(decode_text(&bytes)?
            .replace("\r\n", "\n")
            .replace('\r', "\n"))
    };
    reading().map_err(|error| in_file(path, &error))
}

fn in_file(path: &Path, error: &anyhow::Error) -> anyhow::Error {
    usage!("{}: {error:#}", path.display())
}

async fn score(
    app: &App,
    collection: &Collection,
    query: &JudgedQuery,
    arguments: &Relevance,
) -> Result<ScoredQuery> {
    let text = shortened(&query.text);
    let parameters = [
        ("q", text.to_owned()),
        ("page_size", measures::DEPTH.to_string()),
        ("_prefix", arguments.prefix.to_string()),
        (
            "unstable__include_sensitive_results",
            arguments.include_sensitive.to_string(),
        ),
    ];
    let parameters = parameters.map(|(name, value)| (name.to_owned(), value));
    let mut refusal = None;
    let mut results = Vec::new();
    match Search::from_parameters(collection, &parameters) {
        Ok(search) => results = first_page(app, collection, &search).await?,
        Err(error) if Fault::of(&error).is_some() => refusal = Some(error.to_string()),
        Err(error) => return Err(error),
    }
    Ok(ScoredQuery {
        query: text.to_owned(),
        ndcg_at_10: measures::ndcg(&results, &query.grades),
        first_relevant_rank: measures::first_relevant_rank(&results, &query.grades),
        relevant_rows: query.relevant_rows(),
        results,
        was_shortened: text.len() < query.text.len(),
        refusal,
    })
}

async fn first_page(app: &App, collection: &Collection, search: &Search) -> Result<Vec<String>> {
    let answer = search_api::search(&app.delivery(), collection, search).await?;
    let documents = answer.body["results"].as_array().into_iter().flatten();
    let identifiers = documents.map(|document| collection.identifier_of(document));
    Ok(identifiers.map(Option::unwrap_or_default).collect())
}

/// As much as a search takes, up to the end of a word.
fn shortened(query: &str) -> &str {
    let Some((end, next)) = query.char_indices().nth(MAX_QUERY_CHARACTERS) else {
        return query;
    };
    let allowed = &query[..end];
    match allowed.rsplit_once(' ') {
        Some((whole_words, _)) if next != ' ' => whole_words,
        _ => allowed,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_query_ends_with_its_last_whole_word() {
        for (letters, rest, kept) in [
            (196, " lid", 200),
            (196, " lid x", 200),
            (196, " lids", 196),
            (300, "", 200),
        ] {
            let query = "é".repeat(letters) + rest;
            assert_eq!(
                shortened(&query).chars().count(),
                kept,
                "{letters} and {rest:?}"
            );
        }
    }
}
