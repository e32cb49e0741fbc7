//! A small table of goods, as a new user would bring it.

use super::Site;

pub const MARKUP: &str = "<img src=x onerror=\"document.title='run'\"><b>Bold</b> &amp; kettle";

const TABLES: &str = "
    CREATE TABLE brand (id int PRIMARY KEY, name text, \"apiKey\" text);
    CREATE TABLE goods (
        id int PRIMARY KEY, name text, brand_id int REFERENCES brand, price numeric, in_stock bool,
        added timestamptz, code text, password_hash text);
    INSERT INTO brand VALUES (1, 'Northlight', 'hidden'), (2, 'Tinworks', 'hidden');
    INSERT INTO goods VALUES
        (1, 'Copper kettle', 1, 39.9, true, '2030-01-01 10:00Z', 'a..b', 'hidden'),
        (2, 'Water jug', 1, 12, true, '2030-01-02 23:30Z', 'ab', 'hidden'),
        (3, 'Café kettles, a pair', 2, 60, false, '2030-02-01 00:00Z', NULL, 'hidden'),
        (4, 'The Tin', 2, NULL, true, NULL, NULL, NULL)";

impl Site {
    /// The tables, with no terms list, and settings that have only the site's prefix.
    pub async fn with_shelf() -> Site {
        let mut site = Site::empty().await;
        site.variables.remove("SENSITIVE_TERMS_URL");
        site.sql(TABLES).await;
        site.sql(&format!(
            "INSERT INTO goods (id, name, price) VALUES (5, $${MARKUP}$$, 1)"
        ))
        .await;
        site
    }

    /// The same with the collection `goods`, live. `settings` are added to its section.
    pub async fn with_live_shelf(settings: &str) -> Site {
        let site = Self::with_shelf().await;
        site.ok("init --table goods --include brand").await;
        site.edit_settings(
            "[collections.goods]\n",
            &format!("[collections.goods]\n{settings}\n"),
        );
        for command in ["migrate", "triggers install goods", "refresh goods"] {
            site.ok(command).await;
        }
        site
    }

    pub fn settings_text(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("freshet.toml")).unwrap()
    }

    pub fn edit_settings(&self, old: &str, new: &str) {
        assert!(self.settings_text().contains(old), "{old}");
        self.write("freshet.toml", &self.settings_text().replacen(old, new, 1));
    }
}
