//! Takes the TLS options out of a connection string, which is read by libpq's rules. Pure.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::str::Chars;

use percent_encoding::percent_decode_str;

/// The options that the driver would refuse or misread, each with the variable that is its default.
pub(super) const TLS_OPTIONS: [(&str, &str); 4] = [
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
];

#[derive(Debug, Default, PartialEq)]
pub(super) struct Address {
    /// For the driver.
    pub rest: String,
    pub tls: BTreeMap<String, String>,
}

impl Address {
    /// An error names the fault and never the text, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let is_url = text.starts_with("postgres://") || text.starts_with("postgresql://");
        if is_url {
            Ok(Self::from_url(text))
        } else {
            Self::from_pairs(text)
        }
    }

    fn from_url(text: &str) -> Self {
        // A password may hold a bare `?`, so the options start after it.
        let credentials_end = text
            .find('@')
            .filter(|at| text[..*at].matches('/').count() == 2)
            .unwrap_or(0);
        let options_start = text[credentials_end..]
            .find('?')
            .map_or(text.len(), |mark| credentials_end + mark);
        let (base, options) = text.split_at(options_start);
        let decode = |raw: &str| percent_decode_str(raw).decode_utf8_lossy().into_owned();
        let mut address = Self::default();
        let mut kept = Vec::new();
        for option in options
            .trim_start_matches('?')
            .split('&')
            .filter(|option| !option.is_empty())
        {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            if !address.take_tls_option(&decode(name), decode(value)) {
                kept.push(option);
            }
        }
        address.rest = if kept.is_empty() {
            base.to_owned()
        } else {
            format!("{base}?{}", kept.join("&"))
        };
        address
    }

    fn from_pairs(text: &str) -> Result<Self, &'static str> {
        let mut characters = text.chars().peekable();
        let mut address = Self::default();
        let mut kept = Vec::new();
        loop {
            skip_spaces(&mut characters);
            if characters.peek().is_none() {
                address.rest = kept.join(" ");
                return Ok(address);
            }
            let name: String = std::iter::from_fn(|| {
                characters.next_if(|next| *next != '=' && !next.is_whitespace())
            })
            .collect();
            skip_spaces(&mut characters);
            characters.next_if_eq(&'=').ok_or("an option has no =")?;
            skip_spaces(&mut characters);
            let value = read_value(&mut characters)?;
            let quoted = value.replace('\\', "\\\\").replace('\'', "\\'");
            if !address.take_tls_option(&name, value) {
                kept.push(format!("{name}='{quoted}'"));
            }
        }
    }

    fn take_tls_option(&mut self, name: &str, value: String) -> bool {
        let is_tls_option = TLS_OPTIONS.iter().any(|(option, _)| *option == name);
        if is_tls_option {
            self.tls.insert(name.to_owned(), value);
        }
        is_tls_option
    }
}

fn skip_spaces(characters: &mut Peekable<Chars<'_>>) {
    while characters.next_if(|next| next.is_whitespace()).is_some() {}
}

fn read_value(characters: &mut Peekable<Chars<'_>>) -> Result<String, &'static str> {
    let is_quoted = characters.next_if_eq(&'\'').is_some();
    let mut value = String::new();
    while let Some(character) = characters.next() {
        match character {
            '\\' => value.extend(characters.next()),
            '\'' if is_quoted => return Ok(value),
            space if space.is_whitespace() && !is_quoted => return Ok(value),
            other => value.push(other),
        }
    }
    if is_quoted {
        Err("a quoted value has no end")
    } else {
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn both_forms_give_up_their_tls_options() {
        for (text, rest) in [
            (
                "postgres://u@h/d?sslmode=verify-full&port=1&sslrootcert=%2Fa%20b.pem",
                "postgres://u@h/d?port=1",
            ),
            (
                "postgres://u:a?b@h/d?ssl%6dode=verify-full&sslrootcert=/a b.pem",
                "postgres://u:a?b@h/d",
            ),
            (
                "host=h sslmode=verify-full password='x y' sslrootcert='/a b.pem'",
                "host='h' password='x y'",
            ),
            (
                "host=h\tsslmode = verify-full\nsslrootcert =/a\\ b.pem",
                "host='h'",
            ),
        ] {
            let tls = [
                ("sslmode".into(), "verify-full".into()),
                ("sslrootcert".into(), "/a b.pem".into()),
            ];
            assert_eq!(
                Address::parse(text),
                Ok(Address {
                    rest: rest.into(),
                    tls: tls.into()
                })
            );
        }
        assert!(Address::parse("password='open sslmode=require").is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded(200))]

        #[test]
        fn no_password_hides_the_mode_or_reaches_the_driver_changed(password in r"[a '\\=\t]{1,8}", space in "[ \t]{0,2}") {
            let quoted = password.replace('\\', "\\\\").replace('\'', "\\'");
            let address = Address::parse(&format!("password{space}={space}'{quoted}' sslmode{space}={space}require")).unwrap();
            prop_assert_eq!(&address.tls["sslmode"], "require");
            let config: tokio_postgres::Config = address.rest.parse().unwrap();
            prop_assert_eq!(config.get_password(), Some(password.as_bytes()));
        }
    }
}
