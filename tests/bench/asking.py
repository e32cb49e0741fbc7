"""What a condition, a refusal and the last page of a cursor cost, on a table of many tenants' rows."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import quote

from figures import Figures, percentile
from rig import SETTINGS, Rig, require
from serve import Answer, ask, serving

ROWS = 50_000
TENANTS = 1000
WORDS = ["kettle", "apron", "copper", "linen", "tin", "steel", "jug"]
TABLE = f"""
CREATE TABLE t (id int PRIMARY KEY, tenant_id int, name text, price numeric, status text, added date, tags text[]);
INSERT INTO t SELECT g, g % {TENANTS}, (ARRAY{WORDS})[g % 7 + 1] || ' ' || (ARRAY{WORDS})[g % 11 % 7 + 1],
    g * 7919 % 10007 / 100.0, 's' || g % 5, date '2030-01-01' + g % 365, ARRAY['t' || g % 3, 't' || g % 13]
FROM generate_series(1, {ROWS}) g"""
COLLECTION = "[collections.c]\ntable = 't'\ntext_fields = ['name']\nlanguage = 'english'\nsearch = {}\n"
TEN_TERMS = (
    "status IN ('s1', 's2') AND (tenant_id IS NULL OR NOT price < 3) AND added BETWEEN '2030-01-01' AND '2030-06-01' "
    "AND tags = 't1' AND NOT tags = 't2' AND (id > 10 OR name = 'tin jug') AND price <= 90.5 AND status <> 's3'"
)


@contextmanager
def tenants(rig: Rig) -> Iterator[Rig]:
    """A database with the collection `c`, which is live."""
    with rig.another("tenants", SETTINGS + COLLECTION) as own:
        own.sql(TABLE)
        own.freshet("migrate")
        own.freshet("refresh c")
        own.settle()
        yield own


def in_turns(count: int, one: Callable[[int], Answer], other: Callable[[int], Answer]) -> list[float]:
    """The median seconds of each. They take turns to go first."""
    times: list[list[float]] = [[], []]
    for number in range(count):
        for position in (number % 2, 1 - number % 2):
            times[position].append((one, other)[position](number).seconds)
    return [percentile(seconds, 50) for seconds in times]


def expecting(status: int, text: str, answer: Answer) -> Answer:
    require(answer.status == status and text.encode() in answer.body, f"{answer.status}: {answer.body[:200]!r}")
    return answer


def measure_condition(connection: HTTPConnection, figures: Figures) -> None:
    """A wrong `sort` ends each request once its condition is built, so the engine's work is left out."""

    def until_built(condition: str) -> Callable[[int], Answer]:
        return lambda _: expecting(400, "absent", ask(connection, f"/v1/c/?sort=absent&where={quote(condition)}"))

    expecting(200, '"id"', ask(connection, f"/v1/c/?where={quote(TEN_TERMS)}"))
    ten_terms, none = in_turns(1000, until_built(TEN_TERMS), until_built("TRUE"))
    figures.add("Parsing and building a condition of ten terms, p50, ms", 1000 * (ten_terms - none), at_most=0.2)


def measure_refusals(connection: HTTPConnection, figures: Figures) -> None:
    conditions = ["(" * 10_000 + "id = 1" + ")" * 10_000, f"id IN {tuple(range(100_000))}", f"id IN ({'1,' * 49_000}1)"]
    answers = [expecting(400, "limit", ask(connection, "/v1/c/", {"where": each})) for each in conditions * 10]
    slowest = max(answer.seconds for answer in answers)
    figures.add("The slowest refusal of a condition past a limit, ms", 1000 * slowest, at_most=50)


def measure_cursor(connection: HTTPConnection, figures: Figures) -> None:
    def page(cursor: str) -> Answer:
        return expecting(200, "next_cursor", ask(connection, f"/v1/c/?sort=-price&page_size=500&cursor={cursor}"))

    last, ids = "", set[int]()
    while True:
        body = json.loads(page(last).body)
        ids.update(result["id"] for result in body["results"])
        if body["next_cursor"] is None:
            break
        last = body["next_cursor"]
    require(len(ids) == ROWS, f"the cursor gave {len(ids)} rows")
    of_first, of_last = in_turns(40, lambda _: page(""), lambda _: page(last))
    figures.add("A cursor's last page of 50,000 rows, times as long as its first", of_last / of_first, at_most=2)


def measure(rig: Rig, figures: Figures, runs: int) -> None:
    with serving(rig, {"REDIS_URL": ""}) as server, closing(HTTPConnection(server.address)) as connection:
        for _ in range(runs):
            measure_cursor(connection, figures)
            measure_condition(connection, figures)
            measure_refusals(connection, figures)
