//! The words, names and values of a condition. Each parser also takes the spaces and comments that
//! follow. Pure.

use winnow::Parser;
use winnow::ascii::{digit0, digit1};
use winnow::combinator::{alt, fail, not, opt, preceded, repeat, separated};
use winnow::error::ParserError;
use winnow::token::{none_of, one_of, take_till, take_while};

use super::{Literal, LiteralKind, Name, Place};

const RESERVED: [&str; 9] = [
    "and", "between", "false", "in", "is", "not", "null", "or", "true",
];

/// What a parser gives.
pub type Parsed<T> = Result<T, Mistake>;

/// Why a condition cannot be read or answered.
#[derive(Debug)]
pub struct Mistake {
    /// Where the wrong part starts.
    pub place: Place,
    /// With none, another parser may still fit.
    pub message: Option<String>,
}

impl Mistake {
    /// One that ends the parsing.
    pub fn at(place: Place, message: impl Into<String>) -> Self {
        Self {
            place,
            message: Some(message.into()),
        }
    }

    /// Gives `parser` this message where it does not fit.
    pub fn unless<'a, T>(
        message: &'static str,
        mut parser: impl Parser<&'a str, T, Self>,
    ) -> impl Parser<&'a str, T, Self> {
        move |input: &mut &'a str| {
            let start = place_of(input);
            let found = opt(parser.by_ref()).parse_next(input)?;
            found.ok_or_else(|| Self::at(start, message))
        }
    }
}

impl ParserError<&str> for Mistake {
    type Inner = Self;

    fn from_input(input: &&str) -> Self {
        Self {
            place: place_of(input),
            message: None,
        }
    }

    fn is_backtrack(&self) -> bool {
        self.message.is_none()
    }

    fn into_inner(self) -> Parsed<Self> {
        Ok(self)
    }
}

pub(super) fn place_of(input: &str) -> Place {
    Place(input.len())
}

pub(super) fn spaces(input: &mut &str) -> Parsed<()> {
    loop {
        *input = input.trim_start();
        if input.starts_with("--") {
            take_till(0.., ['\n', '\r']).parse_next(input)?;
        } else if input.starts_with("/*") {
            block_comment(input)?;
        } else {
            return Ok(());
        }
    }
}

/// One may hold another, as in Postgres.
fn block_comment(input: &mut &str) -> Parsed<()> {
    let start = place_of(input);
    let mut open = 0;
    loop {
        let any_other = winnow::token::any.value(0);
        let step = opt(alt(("/*".value(1), "*/".value(-1), any_other))).parse_next(input)?;
        open += step.ok_or_else(|| Mistake::at(start, "this comment is never closed"))?;
        if open == 0 {
            return Ok(());
        }
    }
}

pub(super) fn sign<'a>(text: &'static str) -> impl Parser<&'a str, (), Mistake> {
    (text, spaces).void()
}

/// In any case, and not as the beginning of a longer word.
pub(super) fn keyword<'a>(wanted: &'static str) -> impl Parser<&'a str, (), Mistake> {
    word.verify(move |found: &str| found.eq_ignore_ascii_case(wanted))
        .void()
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || ['_', '$'].contains(&character)
}

fn word<'a>(input: &mut &'a str) -> Parsed<&'a str> {
    not(digit1).parse_next(input)?;
    let word = take_while(1.., is_in_word).parse_next(input)?;
    spaces(input)?;
    Ok(word)
}

/// Inside, the quote is written twice.
fn quoted(input: &mut &str, mut quote: char) -> Parsed<String> {
    let start = place_of(input);
    quote.parse_next(input)?;
    let mut text = String::new();
    loop {
        text.push_str(take_till(0.., quote).parse_next(input)?);
        if opt(quote).parse_next(input)?.is_none() {
            return Err(Mistake::at(
                start,
                format!("this quote is never closed; inside it, write {quote} as {quote}{quote}"),
            ));
        }
        if opt(quote).parse_next(input)?.is_none() {
            spaces(input)?;
            return Ok(text);
        }
        text.push(quote);
    }
}

/// As in `E'a\\b'`, which many libraries make of a text that has a backslash.
fn with_escapes(input: &mut &str) -> Parsed<String> {
    (one_of(['E', 'e']), '\'').parse_next(input)?;
    let escaped = alt((
        'b'.value('\u{8}'),
        'f'.value('\u{c}'),
        'n'.value('\n'),
        'r'.value('\r'),
        't'.value('\t'),
        none_of(('0'..='7', ['u', 'U', 'x'])),
    ));
    let escaped = Mistake::unless("write the character itself in place of its code", escaped);
    let character = alt((preceded('\\', escaped), "''".value('\''), none_of('\'')));
    let text = repeat(0.., character).parse_next(input)?;
    Mistake::unless("a quote is never closed", sign("'")).parse_next(input)?;
    Ok(text)
}

pub(super) fn name(input: &mut &str) -> Parsed<Name> {
    let place = place_of(input);
    let is_reserved = |word: &str| RESERVED.iter().any(|each| word.eq_ignore_ascii_case(each));
    not(word.verify(is_reserved)).parse_next(input)?;
    let in_quotes = |input: &mut &str| quoted(input, '"').map(|text| Name::exact(&text));
    let bare = word.map(|word| Name {
        folded: word.to_ascii_lowercase(),
        ..Name::exact(word)
    });
    let parts: Vec<Name> = separated(1.., alt((in_quotes, bare)), sign(".")).parse_next(input)?;
    let joined = |of_part: fn(&Name) -> &str| Vec::from_iter(parts.iter().map(of_part)).join(".");
    Ok(Name {
        as_written: joined(|part| &part.as_written),
        folded: joined(|part| &part.folded),
        place,
    })
}

pub(super) fn literal(input: &mut &str) -> Parsed<Literal> {
    let place = place_of(input);
    let mut literal = alt((
        number.map(|text| Literal::new(LiteralKind::Number, text)),
        text,
        keyword("null").map(|()| Literal::new(LiteralKind::Null, "NULL")),
        keyword("true").map(|()| Literal::new(LiteralKind::Boolean, "true")),
        keyword("false").map(|()| Literal::new(LiteralKind::Boolean, "false")),
    ))
    .parse_next(input)?;
    literal.place = place;
    Ok(literal)
}

fn number<'a>(input: &mut &'a str) -> Parsed<&'a str> {
    let digits = alt(((digit1, opt(('.', digit0))).void(), ('.', digit1).void()));
    let exponent = (one_of(['e', 'E']), opt(one_of(['+', '-'])), digit1);
    let number = (opt(one_of(['+', '-'])), digits, opt(exponent));
    let text = number.take().parse_next(input)?;
    (not(one_of(is_in_word)), spaces).parse_next(input)?;
    Ok(text)
}

/// With any type before it, and any cast or collation after it.
fn text(input: &mut &str) -> Parsed<Literal> {
    let type_before = opt(type_name).parse_next(input)?;
    let text = alt((with_escapes, |input: &mut &str| quoted(input, '\''))).parse_next(input)?;
    let known_type = Mistake::unless(
        "leave out this cast; a value takes its field's type",
        type_name,
    );
    let cast = opt(preceded(sign("::"), known_type)).parse_next(input)?;
    let byte_order = Mistake::unless("the index has only the collation \"C\"", sign("\"C\""));
    let collation = opt(preceded(keyword("collate"), byte_order)).parse_next(input)?;
    let kind = match collation {
        Some(()) => LiteralKind::TextInByteOrder,
        None => cast.or(type_before).unwrap_or(LiteralKind::Text),
    };
    Ok(Literal::new(kind, &text))
}

fn type_name(input: &mut &str) -> Parsed<LiteralKind> {
    match word(input)?.to_ascii_lowercase().as_str() {
        "date" => Ok(LiteralKind::Date),
        "timestamp" => Ok(LiteralKind::Timestamp),
        "timestamptz" => Ok(LiteralKind::TimestampWithZone),
        "inet" | "text" | "time" | "uuid" => Ok(LiteralKind::Text),
        _ => fail(input),
    }
}
