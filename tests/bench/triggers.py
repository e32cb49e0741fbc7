"""A host's bulk upsert with freshet's triggers, beside the same without them."""

import time
from typing import Literal

from figures import Figures
from rig import Rig, require
from watch import connected

UPSERT = """
    INSERT INTO image SELECT * FROM incoming ON CONFLICT (identifier) DO UPDATE
    SET title = excluded.title, tags = excluded.tags, meta_data = excluded.meta_data, updated_on = now()"""
# The least that any statement trigger costs which needs the old rows and the new.
BARE_TRIGGERS = """
    CREATE FUNCTION read_rows() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        PERFORM count(*) FROM new_rows;
        IF TG_OP = 'UPDATE' THEN PERFORM count(*) FROM old_rows; END IF;
        RETURN NULL;
    END $$;
    CREATE TRIGGER inserted AFTER INSERT ON image REFERENCING NEW TABLE new_rows EXECUTE FUNCTION read_rows();
    CREATE TRIGGER updated AFTER UPDATE ON image REFERENCING OLD TABLE old_rows NEW TABLE new_rows
        EXECUTE FUNCTION read_rows()"""
# One upsert takes seconds, so it is cheap to repeat and noisy.
TURNS_IN_A_RUN = 3


def measure(rig: Rig, figures: Figures, runs: int, rows: int) -> None:
    with rig.another("upserts", is_copy=True) as start:
        prepare_upsert(start, rows)
        for _ in range(runs * TURNS_IN_A_RUN):
            bare, without, ours = upsert(start, "bare"), upsert(start, "none"), upsert(start, "ours")
            figures.add("A bulk upsert with the triggers, % slower", 100 * (ours / without - 1), at_most=15)
            figures.add("The same with triggers that only read the rows, % slower", 100 * (bare / without - 1))


def prepare_upsert(rig: Rig, rows: int) -> None:
    """A fifth of the table's size: half are new works, a quarter edited ones, and a quarter come again unchanged."""
    rig.sql(f"""
        CREATE TABLE incoming AS SELECT * FROM image WHERE id % 5 = 0;
        UPDATE incoming SET id = id + {rows}, identifier = md5(id::text)::uuid WHERE id % 10 = 0;
        UPDATE incoming SET title = title || ' again' WHERE id % 20 = 5""")
    rig.sql("VACUUM FULL ANALYZE incoming")


def upsert(start: Rig, triggers: Literal["none", "bare", "ours"]) -> float:
    with start.another("host", is_copy=True) as rig, connected(rig) as sql:
        if triggers == "ours":
            rig.freshet("triggers install image")
        elif triggers == "bare":
            rig.sql(BARE_TRIGGERS)
        began = time.monotonic()
        sql(UPSERT)
        seconds = time.monotonic() - began
        queued = sql("SELECT coalesce(sum(size), 0) FROM freshet.changes")
        expected = sql("SELECT count(*) FROM incoming") if triggers == "ours" else 0
        require(queued == expected, f"{queued} works were queued")
    return seconds
