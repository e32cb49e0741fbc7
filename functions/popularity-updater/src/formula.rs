//! The score as SQL that cannot raise. The batch, the function and the trigger all use these. Pure.

/// The number in the text `raw`, or NULL. Plain digits, the usual case, skip the regular
/// expression. A cast alone would raise on most text, and would let `NaN`, `0x10` and negatives
/// through.
pub(crate) const VALUE: &str = r"CASE
    WHEN octet_length(raw) BETWEEN 1 AND 15 AND ltrim(raw, '0123456789') = '' THEN raw::float8
    WHEN octet_length(raw) > 400 OR raw !~ '^[ \t\r\n]*[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][+-]?[0-9]{1,3})?[ \t\r\n]*$' THEN NULL
    WHEN raw::numeric = 0 OR raw::numeric BETWEEN 1e-300 AND 1e308 THEN raw::numeric::float8 END";

/// The score of the value `x` under `constant`. Extremes go through `numeric`, since floats raise
/// on overflow.
pub(crate) const SCORE: &str = "CASE
    WHEN x IS NULL OR constant IS NULL OR NOT constant BETWEEN 0 AND 1e308::float8 THEN NULL
    WHEN x = 0 THEN 0
    WHEN x BETWEEN 1e-100::float8 AND 1e100::float8 AND constant < 1e100::float8 THEN x / (x + constant)
    ELSE round(x::numeric / (x::numeric + constant::numeric), 200)::float8 END";

/// Adds `x` and `score` to a query that gives `raw` and `constant`. `OFFSET 0` makes each be
/// computed once.
pub(crate) fn scored(rows: &str) -> String {
    format!(
        "SELECT *, {SCORE} AS score FROM (SELECT *, {VALUE} AS x FROM ({rows} OFFSET 0) texts \
         OFFSET 0) numbers OFFSET 0"
    )
}
