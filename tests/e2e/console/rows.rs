//! Refused rows, explanations and decisions.

use super::{CONFIRM, Console, check_screen, stop_engine};
use crate::support::kettles::{KETTLES, kettles, live, name_of};
use crate::support::{Proxy, until};

#[tokio::test]
async fn refused_rows_are_listed_once_with_their_total_and_a_link_leads_to_the_row_itself() {
    let rows = "ALTER TABLE t ADD slug text UNIQUE; UPDATE t SET slug = CASE id WHEN 150 THEN '10' ELSE 's' || id END";
    let more = "identifier = 'slug', fields.share = '100 / (n / 36 + (n < 10)::int)', index.max_refused_share = 0.5";
    let mut site = live(&format!("{KETTLES}; {rows}"), more).await;
    site.ok("refresh c --hold").await;
    let console = Console::open(&mut site, "/").await;
    console
        .until_it_shows(".findings", "26 rows were refused")
        .await;
    assert_eq!(
        console.texts(".findings li a").await,
        ["Row 10", "Row 11", "Row 12", "Row 13", "Row 14"]
    );
    check_screen(&console, "overview-refused").await;

    console.click(".findings a[href='#/refused/c']").await;
    console.until_it_shows("#summary", "26 in all").await;
    let mut listed = console.texts(".results a").await;
    check_screen(&console, "refused").await;
    console.click(".pager a").await;
    console.until_it_shows(".pager", "First page").await;
    listed.extend(console.texts(".results a").await);
    assert_eq!(
        listed,
        Vec::from_iter((10..36).map(|id| format!("Row {id}")))
    );

    // Another row has "10" as its identifier.
    console.evaluate("history.back()").await;
    console.click(".results a[href$='key=10']").await;
    console.until_it_shows("#verdict h2", "c s10").await;
    console.until_it_shows("#verdict", "division by zero").await;
    assert!(site.ok("explain c --key 10").await.starts_with("c s10:"));
    console.go("/document/c?key=999").await;
    console
        .until_it_shows("#verdict", "no row whose id is")
        .await;
    assert_eq!(console.texts("#verdict button").await.len(), 0);
}

#[tokio::test]
async fn a_decision_says_what_really_happened_and_which_service_is_down() {
    let mut site = kettles().await;
    let proxy = Proxy::before(&mut site).await;
    let console = Console::unlocked(&mut site, "/document/c?id=999").await;
    assert!(
        console
            .ask_about("deindex")
            .await
            .contains("No row has \"999\"")
    );
    console.click(CONFIRM).await;
    console
        .until_it_shows("#notices", "No row has the identifier \"999\"")
        .await;

    console.go("/document/c?id=1").await;
    console
        .until_it_shows("#verdict .badge", "Searchable")
        .await;
    console.ask_about("deindex").await;
    stop_engine(&proxy);
    console.click(CONFIRM).await;
    console
        .until_it_shows("#notices", "The decision is recorded")
        .await;
    assert!(console.texts("#notices").await[0].contains("the search engine does not answer"));
    console
        .until_it_shows("#verdict", "A moderator has deindexed it")
        .await;
    check_screen(&console, "decision-recorded").await;
    proxy.heal();
    console
        .until_true("document.querySelector('main .message.bad') === null")
        .await;
    console.click("#age button").await;
    console
        .until_it_shows("#verdict .badge", "Not in the index")
        .await;
}

#[tokio::test]
async fn a_decision_shows_and_can_be_undone_while_a_named_column_is_missing() {
    let mut site = live(KETTLES, "columns = ['name', 'n']").await;
    site.ok("moderate c deindex 1").await;
    site.sql("ALTER TABLE t RENAME n TO renamed").await;
    let console = Console::unlocked(&mut site, "/document/c?id=1").await;
    console
        .until_it_shows("#verdict", "A moderator has deindexed it")
        .await;
    console
        .until_it_shows("#verdict", "Its row cannot be read")
        .await;
    console.act("restore").await;
    console.until_it_shows("#notices", "decision").await;
    console.until_it_lacks("#verdict", "has deindexed it").await;
    site.sql("ALTER TABLE t RENAME renamed TO n").await;
    until("it is back", async || name_of(&site, 1).await == "kettle 1").await;
}

#[tokio::test]
async fn an_open_explanation_follows_its_row() {
    let mut site = kettles().await;
    let console = Console::open(&mut site, "/document/c?id=1").await;
    console.until_it_shows("td", "kettle 1").await;
    site.sql("UPDATE t SET name = 'once' WHERE id = 1").await;
    console.until_it_shows("td[data-side=Index]", "once").await;
    site.sql("UPDATE t SET name = 'twice' WHERE id = 1").await;
    console.until_it_shows("#age", "out of date").await;
    console.click("#age button").await;
    console.until_it_shows("td[data-side=Index]", "twice").await;
}
