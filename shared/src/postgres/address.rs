//! Reads a connection string as libpq and the common frameworks write it, and takes out the options
//! that the driver would refuse or misread. Pure.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::str::Chars;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::options::{Meaning, driver_value, meaning_of};

/// Each may have `jdbc:` before it, and a driver's name after a `+`.
const SCHEMES: [&str; 5] = ["postgres", "postgresql", "postgis", "pgsql", "psql"];

/// libpq's options for TLS, each with the variable that is its default.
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
    /// Where tables are looked for. Empty leaves that to the server's `search_path`.
    pub schemas: Vec<String>,
}

/// An option that the driver gets.
struct Kept {
    name: String,
    value: String,
}

impl Address {
    /// An error names the fault and never the text, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let url = text
            .split_once("://")
            .filter(|(scheme, _)| !scheme.contains('='));
        let mut address = match url {
            Some((scheme, rest)) => Self::from_url(&scheme.to_lowercase(), rest)?,
            None => Self::from_pairs(text)?,
        };
        address.spell_tls_as_libpq()?;
        Ok(address)
    }

    fn from_url(scheme: &str, rest: &str) -> Result<Self, &'static str> {
        let without_jdbc = scheme.strip_prefix("jdbc:");
        let database = without_jdbc.unwrap_or(scheme).split('+').next();
        if !SCHEMES.contains(&database.unwrap_or_default()) {
            return Err("its scheme is not Postgres's");
        }
        let text = &format!("postgres://{rest}");
        // A password may hold a bare `?`, so the options start after it.
        let credentials_end = text
            .find('@')
            .filter(|at| text[..*at].matches('/').count() == 2)
            .unwrap_or(0);
        let options_start = text[credentials_end..]
            .find('?')
            .map_or(text.len(), |mark| credentials_end + mark);
        let (base, options) = text.split_at(options_start);
        let decode = |raw: &str| {
            // Only JDBC takes a plus sign for a space.
            let raw = without_jdbc.map_or_else(|| raw.to_owned(), |_| raw.replace('+', " "));
            percent_decode_str(&raw).decode_utf8_lossy().into_owned()
        };
        let mut address = Self::default();
        let mut kept = Vec::new();
        for option in options
            .trim_start_matches('?')
            .split('&')
            .filter(|option| !option.is_empty())
        {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            if let Some(Kept { name, value }) = address.take(decode(name), decode(value))? {
                let value = utf8_percent_encode(&value, NON_ALPHANUMERIC);
                kept.push(format!("{name}={value}"));
            }
        }
        address.rest = if kept.is_empty() {
            base.to_owned()
        } else {
            format!("{base}?{}", kept.join("&"))
        };
        Ok(address)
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
            if let Some(Kept { name, value }) = address.take(name, value)? {
                let quoted = value.replace('\\', "\\\\").replace('\'', "\\'");
                kept.push(format!("{name}='{quoted}'"));
            }
        }
    }

    /// Returns the option if the driver is to get it.
    fn take(&mut self, name: String, value: String) -> Result<Option<Kept>, &'static str> {
        let kept = |name: &str| Kept {
            name: name.to_owned(),
            value: driver_value(name, &value).to_owned(),
        };
        match meaning_of(&name, &value)? {
            Meaning::ForDriver => return Ok(Some(kept(&name))),
            Meaning::Renamed(name) => return Ok(Some(kept(name))),
            Meaning::Tls(name) => drop(self.tls.insert(name.to_owned(), value)),
            Meaning::Schemas(schemas) => self.schemas = schemas,
            Meaning::Ignored => {}
        }
        Ok(None)
    }

    /// Turns other programs' options for TLS into `sslmode`. Each asks for as much as it does there.
    fn spell_tls_as_libpq(&mut self) -> Result<(), &'static str> {
        let tls = &mut self.tls;
        let verified = match tls.remove("sslfactory").as_deref() {
            None | Some("org.postgresql.ssl.DefaultJavaSSLFactory") => "verify-full",
            Some("org.postgresql.ssl.NonValidatingFactory") => "require",
            Some(_) => return Err("its sslfactory is unknown; use sslmode and sslrootcert"),
        };
        if let Some(ssl) = tls.remove("ssl") {
            let mode = match ssl.to_lowercase().as_str() {
                "" | "true" | "1" => Some(verified.to_owned()),
                "false" | "0" => None,
                mode => Some(mode.to_owned()),
            };
            if let Some(mode) = mode {
                tls.entry("sslmode".into()).or_insert(mode);
            }
        }
        let Some(accept) = tls.remove("sslaccept") else {
            return Ok(());
        };
        // Prisma, whose option this is, names the authority in `sslcert`.
        if !tls.contains_key("sslkey")
            && let Some(authority) = tls.remove("sslcert")
        {
            tls.insert("sslrootcert".into(), authority);
        }
        let is_disabled = tls.get("sslmode").is_some_and(|mode| mode == "disable");
        match accept.as_str() {
            "strict" if !is_disabled => drop(tls.insert("sslmode".into(), "verify-full".into())),
            "strict" | "accept_invalid_certs" => {}
            _ => return Err("its sslaccept is neither strict nor accept_invalid_certs"),
        }
        Ok(())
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
                    tls: tls.into(),
                    schemas: Vec::new(),
                })
            );
        }
        assert!(Address::parse("password='open sslmode=require").is_err());
    }

    #[test]
    fn no_frameworks_option_weakens_tls() {
        for (options, mode) in [
            ("ssl=true", Some("verify-full")),
            ("ssl=require", Some("require")),
            ("ssl=false", None),
            ("ssl=false&sslmode=verify-ca", Some("verify-ca")),
            ("sslmode=require&sslaccept=strict", Some("verify-full")),
            (
                "sslmode=verify-full&sslaccept=accept_invalid_certs",
                Some("verify-full"),
            ),
            (
                "ssl=true&sslfactory=org.postgresql.ssl.NonValidatingFactory",
                Some("require"),
            ),
        ] {
            let address = Address::parse(&format!("jdbc:postgresql://h/d?{options}")).unwrap();
            assert_eq!(address.tls.get("sslmode").map(String::as_str), mode);
            assert_eq!(address.rest, "postgres://h/d");
        }
        for refused in [
            "postgres://h/d?gssencmode=require",
            "postgres://h/d?sslaccept=strikt",
            "mysql://h/d",
        ] {
            assert!(Address::parse(refused).is_err(), "{refused}");
        }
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
