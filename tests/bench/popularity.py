"""`freshet popularity`, beside the loop of Openverse's popularity plan, with ingestion running."""

import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from figures import Figures
from rig import Rig, require
from watch import connected, repeatedly, timing_locks

METRICS = {"flickr": "views", "wikimedia": "global_usage_count", "stocksnap": "downloads_raw"}
LOOP_BATCH = 10_000
# One work in this many may be upserted. Its score is not compared, since ingestion may still hold the old constant.
INGESTED = 50
HOST_FUNCTION = """
    CREATE FUNCTION standardized_image_popularity(text, jsonb) RETURNS float8 LANGUAGE sql STABLE STRICT AS $$
        SELECT ($2 ->> metric)::float8 / (($2 ->> metric)::float8 + constant)
        FROM image_popularity_metrics WHERE provider = $1 $$"""
LONGEST_BATCH = """
    SELECT coalesce(max(extract(epoch FROM clock_timestamp() - xact_start)), 0)::float8 FROM pg_stat_activity
    WHERE datname = current_database() AND application_name = 'freshet' AND backend_xid IS NOT NULL
    AND (query LIKE 'WITH scored%' OR query LIKE 'INSERT INTO freshet.changes%')"""


@dataclass
class Pass:
    seconds: float
    longest_upsert: float
    longest_wait: float
    longest_batch: float
    scores: list[str]
    bytes_added: int


def measure(rig: Rig, figures: Figures, runs: int, rows: int) -> None:
    with rig.another("scores", is_copy=True) as start:
        start.sql(HOST_FUNCTION)
        for provider, metric in METRICS.items():
            start.sql(f"INSERT INTO image_popularity_metrics VALUES ('{provider}', '{metric}', 0.85, 1, 1)")
        compare(start, figures, runs, rows, "half of the rows have a metric", 2.5)
        start.sql("""UPDATE image SET provider = 'flickr', standardized_popularity = 0.5,
                     meta_data = meta_data || jsonb_build_object('views', (1 + id::int8 * id % 997)::text)""")
        start.sql("VACUUM FULL image")
        start.sql("VACUUM ANALYZE image")
        compare(start, figures, runs, rows, "every score changes", 1.7)


def compare(start: Rig, figures: Figures, runs: int, rows: int, case: str, target: float) -> None:
    for _ in range(runs):
        with start.another("loop", is_copy=True) as rig:
            theirs = with_ingestion(rig, rows, plan_loop)
        with start.another("ours", is_copy=True) as rig:
            ours = with_ingestion(rig, rows, by_freshet)
            # As autovacuum would, long before next month's run.
            rig.sql("VACUUM image")
            again = with_ingestion(rig, rows, by_freshet)
        with start.another("bare", is_copy=True) as rig:
            bare = with_ingestion(rig, rows, partial(bare_sql, rows=rows))
        require(theirs.scores == ours.scores == again.scores == bare.scores, "the scores differ")
        name = f"Popularity, {case}"
        figures.add(f"{name}: seconds", ours.seconds)
        figures.add(f"{name}: times as fast as the loop", theirs.seconds / ours.seconds, at_least=target)
        figures.add(f"{name}: bare SQL, times as fast as the loop", theirs.seconds / bare.seconds)
        if theirs.bytes_added:
            figures.add(f"{name}: the table's growth, % of the loop's", 100 * ours.bytes_added / theirs.bytes_added)
        figures.add(f"{name}: again, % of the first run", 100 * again.seconds / ours.seconds, at_most=25)
        figures.add(f"{name}: slowest upsert, ms", 1000 * ours.longest_upsert)
        if ours.longest_batch:
            whole, wait = (100 * seconds / ours.longest_batch for seconds in (ours.longest_upsert, ours.longest_wait))
            figures.add(f"{name}: slowest upsert, % of the longest batch", whole)
            figures.add(f"{name}: an upsert's longest wait for locks, % of the longest batch", wait, at_most=100)


def with_ingestion(rig: Rig, rows: int, rescore: Callable[[Rig], object]) -> Pass:
    """Ingestion upserts one work at a time, since the loop can deadlock with an upsert of several."""
    generator = random.Random(1)
    size_before = table_bytes(rig)
    with timing_locks(rig) as ingestion, connected(rig) as observer:

        def upsert() -> tuple[float, float]:
            began = time.monotonic()
            waited = ingestion(f"""
                INSERT INTO image (identifier, license) SELECT identifier, license FROM image
                WHERE id = {generator.randrange(INGESTED, rows, INGESTED)}
                ON CONFLICT (identifier) DO UPDATE SET updated_on = now(),
                standardized_popularity = standardized_image_popularity(image.provider, image.meta_data)""")
            return time.monotonic() - began, waited

        with repeatedly(upsert, 0.01) as upserts, repeatedly(lambda: float(observer(LONGEST_BATCH)), 0.1) as batches:
            began = time.monotonic()
            rescore(rig)
            seconds = time.monotonic() - began
    scores = rig.sql(f"SELECT sum(hashtext(id || ' ' || standardized_popularity)) FROM image WHERE id % {INGESTED} > 0")
    durations, waits = zip(*upserts, strict=True)
    return Pass(seconds, max(durations), max(waits), max(batches), scores, table_bytes(rig) - size_before)


def table_bytes(rig: Rig) -> int:
    return int(rig.sql("SELECT pg_total_relation_size('image')")[0])


def by_freshet(rig: Rig) -> None:
    rig.freshet("popularity image")


def bare_sql(rig: Rig, rows: int) -> None:
    """One scan for the percentiles, and updates that skip locked rows. It checks no value and queues no change."""
    metrics = ", ".join(f"('{name}', '{metric}')" for name, metric in METRICS.items())
    known = rig.sql(f"""
        SELECT format('(%L, %L, %s::float8)', name, metric, (1 - 0.85::float8) / 0.85 * coalesce(nullif(
            percentile_disc(0.85) WITHIN GROUP (ORDER BY (meta_data ->> metric)::float8), 0), 1))
        FROM image JOIN (VALUES {metrics}) metrics (name, metric) ON provider = name GROUP BY name, metric""")
    score = "(meta_data ->> metric)::float8 / ((meta_data ->> metric)::float8 + constant)"

    def write(starts: range) -> None:
        with connected(rig) as sql:
            for after in starts:
                sql(f"""UPDATE image SET standardized_popularity = score, updated_on = now() FROM (
                            SELECT image.ctid AS place, {score} AS score
                            FROM image, (VALUES {", ".join(known)}) known (name, metric, constant)
                            WHERE provider = name AND id > {after} AND id <= {after + LOOP_BATCH}
                            AND standardized_popularity IS DISTINCT FROM {score}
                            FOR NO KEY UPDATE OF image SKIP LOCKED
                        ) locked WHERE image.ctid = place""")

    starts = range(0, rows, LOOP_BATCH)
    with ThreadPoolExecutor(2) as connections:
        list(connections.map(write, [starts[: len(starts) // 2], starts[len(starts) // 2 :]]))


def plan_loop(rig: Rig) -> None:
    """The providers run side by side, as Airflow would run them."""
    with ThreadPoolExecutor(len(METRICS)) as tasks:
        list(tasks.map(lambda provider: rescore_provider(rig, provider), METRICS))


def rescore_provider(rig: Rig, provider: str) -> None:
    """As in the plan: number the provider's rows in a temporary table, and lock each batch there."""
    with connected(rig) as sql:
        sql(f"""
            UPDATE image_popularity_metrics SET val = found, constant = (1 - percentile) / percentile * found
            FROM (SELECT coalesce(nullif(percentile_disc(0.85) WITHIN GROUP (
                      ORDER BY (meta_data ->> '{METRICS[provider]}')::float8), 0), 1) AS found
                  FROM image WHERE provider = '{provider}') percentiles
            WHERE provider = '{provider}'""")
        sql(f"""CREATE TEMP TABLE due AS SELECT row_number() OVER () AS place, identifier FROM image
                WHERE provider = '{provider}' AND updated_on < now()""")
        sql("CREATE INDEX ON due (place)")
        for done in range(0, sql("SELECT count(*) FROM due"), LOOP_BATCH):
            sql(f"""
                UPDATE image SET standardized_popularity = standardized_image_popularity(provider, meta_data)
                WHERE identifier IN (SELECT identifier FROM due WHERE place > {done} AND place <= {done + LOOP_BATCH}
                                     FOR UPDATE SKIP LOCKED)""")
