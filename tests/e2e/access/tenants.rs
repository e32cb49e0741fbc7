//! A caller's answers do not depend on rows or fields that it may not see.

use fastrand::Rng;
use freshet_shared::postgres::quote_text;
use search_api::CacheStatus;
use search_api::routes::Response;
use serde_json::{Value, json};

use super::{SECRET, token};
use crate::support::Site;
use crate::support::api::Api;

const ROWS: usize = 60;
const REQUESTS: u64 = 220;
const SHARED_WORDS: [&str; 6] = ["kettle", "copper", "stirring", "wi-fi", "the", "teapot"];
/// By tenant. Each is a typo of the other's.
const OWN_WORDS: [[&str; 2]; 2] = [["marigold", "harbour"], ["marigolt", "harbout"]];
const HIDDEN_WORDS: [&str; 3] = ["lawsuit", "kettles", "teapots"];

const SETTINGS: &str = "table = 't'\ntext_fields = ['name', 'notes', 'part.label', 'part.remark']\nsource_field = 'colour'\n\
    filter_fields = ['tenant_id', 'cost', 'extra.margin', 'extra.finish']\n\
    include.part = { columns = ['label', 'remark'], nested = true }\n\
    search.languages = { name = 'english', notes = 'english' }\n\
    access.hidden_fields = ['cost', 'extra.margin', 'depot']";
const HIDDEN_BY_TOKEN: &str = "--hide notes --hide part.remark";

fn words(random: &mut Rng, own: &[&str]) -> String {
    let all = [&SHARED_WORDS, own].concat();
    Vec::from_iter((0..random.usize(1..4)).map(|_| *random.choice(&all).unwrap())).join(" ")
}

/// The rows of the tenants, whose hidden fields follow from `secrets`.
async fn site_with(tenants: &[usize], secrets: u64) -> Site {
    let mut sql = "CREATE TABLE t (id int PRIMARY KEY, tenant_id int, name text, colour text, price int, place point,
        notes text, cost int, extra jsonb, depot point);
        CREATE TABLE part (id int PRIMARY KEY, t_id int REFERENCES t, label text, remark text);"
        .to_owned();
    for id in (0..ROWS).filter(|id| tenants.contains(&(id % 2))) {
        let (tenant, random, secret) = (
            id % 2,
            &mut Rng::with_seed(id as u64),
            &mut Rng::with_seed(id as u64 + secrets),
        );
        let [name, label] = [(); 2].map(|()| quote_text(&words(random, &OWN_WORDS[tenant])));
        let [notes, remark] = [(); 2].map(|()| quote_text(&words(secret, &HIDDEN_WORDS)));
        let (colour, price, cost) = (
            random.usize(tenant..tenant + 3),
            random.usize(..9) + 5 * tenant,
            secret.usize(..9),
        );
        sql += &format!(
            r#"INSERT INTO t VALUES ({id}, {tenant}, {name}, 'c{colour}', {price}, point({price}, 0), {notes}, {cost},
                '{{"margin": {cost}, "finish": "f{colour}"}}', point({cost}, 0));
               INSERT INTO part VALUES ({id}, {id}, {label}, {remark});"#
        );
    }
    let mut site = Site::with_collection(&sql, SETTINGS).await;
    site.set("FRESHET_SEARCH_SECRET", SECRET);
    site
}

async fn api_of(site: &Site, tenant: usize, flags: &str) -> Api {
    let condition = if tenant == 0 {
        "--filter tenant_id=0"
    } else {
        "--where tenant_id=1~OR~cost<0"
    };
    site.api()
        .with_token(&token(site, &format!("{condition} {flags}")).await)
}

struct Asked {
    method: &'static str,
    target: String,
    body: Value,
}

fn draw(random: &mut Rng) -> Asked {
    // Mostly visible ones.
    let field = |random: &mut Rng| {
        let visible = [
            "colour",
            "price",
            "name",
            "tenant_id",
            "extra.finish",
            "part.label",
        ];
        let others = [
            "cost",
            "notes",
            "notes.keyword",
            "extra.margin",
            "part.remark",
            "freshet.paths.extra/margin",
            "gone",
        ];
        if random.usize(..8) == 0 {
            random.choice(others)
        } else {
            random.choice(visible)
        }
        .unwrap()
    };
    let mut text = words(
        random,
        &[
            OWN_WORDS.concat().as_slice(),
            &HIDDEN_WORDS,
            &["kettel", "lawsiut", "marig", "stirri", "wifi"],
        ]
        .concat(),
    );
    text = match random.usize(..8) {
        0 => format!("\"{text}\""),
        1 => format!("-{text}"),
        2 | 3 => String::new(),
        _ => text,
    };
    let filter = *random
        .choice(&[
            "tenant_id=0",
            "tenant_id=1",
            "tenant_id!=0",
            "colour=c2",
            "price>6",
            "price>6",
            "cost<4",
        ])
        .unwrap();
    let get = |target: String| Asked {
        method: "GET",
        target: format!("/v1/c/{target}"),
        body: Value::Null,
    };
    let (id, query) = (
        random.usize(..ROWS + 2),
        if random.bool() {
            format!("?filter={filter}")
        } else {
            String::new()
        },
    );
    let algolia = |body| Asked {
        method: "POST",
        target: "/1/indexes/*/queries".into(),
        body: json!({"requests": [body]}),
    };
    match random.usize(..12) {
        0 => return get(format!("{id}/{query}")),
        1 => return get(format!("{id}/related/{query}")),
        2 => return get(format!("stats/{query}")),
        3 => {
            return algolia(
                json!({"indexName": "c", "type": "facet", "facet": field(random), "query": text, "facetQuery": random.choice(["", "c", "mar"])}),
            );
        }
        4 | 5 => {
            let filters = format!("tenant_id:{} OR {}:1", random.usize(..2), field(random));
            let facets = ["*", field(random)];
            return algolia(
                json!({"indexName": "c", "query": text, "hitsPerPage": ROWS, "facets": facets, "filters": filters, "attributesToSnippet": ["*:2"]}),
            );
        }
        _ => {}
    }
    let conditions = [
        "TRUE) OR (TRUE",
        "tenant_id = 1 OR TRUE",
        "NOT price < 7",
        "EXISTS part (remark IS NULL)",
        "EXISTS part (label <> 'the')",
        "depot IS NULL",
    ];
    let options = [
        ("filter", filter),
        ("where", random.choice(conditions).unwrap()),
        ("tenant_id", "0,1"),
        ("facet", field(random)),
        ("facet", "tenant_id"),
        ("facet_mode", "multi"),
        ("stats", random.choice(["price", "price", "cost"]).unwrap()),
        ("sort", field(random)),
        (
            "distinct",
            random.choice(["colour", "price", "cost"]).unwrap(),
        ),
        ("in", random.choice(["name", "part", "notes"]).unwrap()),
        (
            "fields",
            random.choice(["id,extra", "id,part", "id,cost"]).unwrap(),
        ),
        ("near", random.choice(["0,3", "0,3", "depot:0,3"]).unwrap()),
        ("prefix", "true"),
        ("highlight", "true"),
        ("cursor", ""),
    ];
    let mut body = json!({"q": text, "page_size": ROWS});
    for (name, value) in options {
        if random.usize(..5) == 0 {
            body[name] = value.into();
        }
    }
    Asked {
        method: "POST",
        target: "/v1/c/".into(),
        body,
    }
}

/// Without all that scores decide: the order, the best row of a group, and the ten most alike.
fn comparable(asked: &Asked, response: Response) -> Value {
    let Response {
        status, mut body, ..
    } = response;
    if asked.body.get("distinct").is_some() || asked.target.contains("related") {
        body["results"].take();
    }
    if asked.target.contains("queries") && status == 200 {
        body = body["results"][0].take();
        body["processingTimeMS"].take();
    }
    for rows in ["/results", "/hits"] {
        if let Some(Value::Array(rows)) = body.pointer_mut(rows) {
            rows.sort_by_key(|row| row["id"].as_i64());
        }
    }
    json!({"status": status, "body": body})
}

async fn compare(flags: &str, secrets_alone: u64) {
    let together = site_with(&[0, 1], 1000).await;
    let alone = [
        site_with(&[0], secrets_alone).await,
        site_with(&[1], secrets_alone).await,
    ];
    let mut apis = Vec::new();
    for (tenant, alone) in alone.iter().enumerate() {
        apis.push([
            api_of(&together, tenant, flags).await,
            api_of(alone, tenant, flags).await,
        ]);
    }
    let (mut answered, mut from_the_cache) = (0, 0);
    for seed in 0..REQUESTS {
        let asked = draw(&mut Rng::with_seed(seed));
        let ask = async |api: &Api| api.send(asked.method, &asked.target, &asked.body).await;
        let mut wanted = Vec::new();
        for [_, alone] in &apis {
            wanted.push(comparable(&asked, ask(alone).await));
        }
        for tenant in [0, 1, 0, 1] {
            let response = ask(&apis[tenant][0]).await;
            assert!(response.status < 500 && !response.may_be_kept_by_cdn);
            answered += u64::from(response.status == 200);
            from_the_cache += u64::from(response.cache == CacheStatus::Hit);
            assert_eq!(
                comparable(&asked, response),
                wanted[tenant],
                "tenant {tenant}: {} {}",
                asked.target,
                asked.body
            );
        }
    }
    assert!(
        answered > 2 * REQUESTS && from_the_cache > REQUESTS / 2,
        "{answered} {from_the_cache}"
    );
}

#[tokio::test]
async fn random_answers_are_those_of_a_database_without_the_other_tenant() {
    compare("", 1000).await;
}

#[tokio::test]
async fn random_answers_are_the_same_whatever_the_hidden_fields_hold() {
    compare(HIDDEN_BY_TOKEN, 2000).await;
}

#[tokio::test]
async fn a_hidden_text_changes_no_order_and_its_name_is_like_an_unknown_one() {
    let sites = [site_with(&[0], 1000).await, site_with(&[0], 2000).await];
    let [one, other] = [
        api_of(&sites[0], 0, HIDDEN_BY_TOKEN).await,
        api_of(&sites[1], 0, HIDDEN_BY_TOKEN).await,
    ];
    for route in [
        "?q=kettle",
        "?q=kettles+copper",
        "?q=the",
        "?q=tea&prefix=true",
        "?q=teapots+lawsuit",
        "?q=%22copper%22",
        "2/related/",
    ] {
        let page = one.get(route).await.body;
        assert!(page["result_count"].as_i64() > Some(2), "{route}");
        assert_eq!(page, other.get(route).await.body, "{route}");
    }
    for parameter in [
        "sort", "facet", "stats", "distinct", "in", "fields", "where",
    ] {
        let refusal = async |name: &str| {
            let detail = one.get(&format!("?{parameter}={name}")).await.body["detail"].take();
            detail.as_str().unwrap().replace(name, "NAME")
        };
        let hidden = refusal("cost").await;
        assert!(
            !hidden.contains("notes") && !hidden.contains("margin"),
            "{hidden}"
        );
        assert_eq!(hidden, refusal("cosy").await);
    }
    for route in [
        "?cost=1",
        "?excluded_cost=1",
        "?notes=lawsuit",
        "stats/?cost=1",
    ] {
        assert_eq!(one.get(route).await.status, 400, "{route}");
    }
    let description = one
        .send("GET", "/openapi.json", &Value::Null)
        .await
        .body
        .to_string();
    assert!(!description.contains("margin") && !description.contains("\"cost\""));
}
