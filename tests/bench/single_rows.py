"""Statements that write one row, by pgbench: with freshet's triggers, with the barest trigger, and with none."""

import os
import statistics
import subprocess
import tempfile
from pathlib import Path

from figures import Figures
from rig import SETTINGS, Rig, require

ROWS = 50_000
CONTENDERS = ["none", "bare", "ours"]
TABLE = """
    CREATE TABLE {table} (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, name text, description text, price numeric, stock int,
        updated_at timestamptz DEFAULT now());
    INSERT INTO {table} (name, description, price, stock)
    SELECT 'Kettle ' || n, repeat('It whistles. ', 10), n / 4.0, n FROM generate_series(1, {rows}) n"""
# The least that queues a key.
BARE_TRIGGER = """
    CREATE TABLE queued (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, key bigint);
    CREATE FUNCTION queue_key() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
        INSERT INTO queued (key) VALUES (NEW.id);
        RETURN NULL;
    END $$;
    CREATE TRIGGER queue_key AFTER INSERT OR UPDATE ON bare FOR EACH ROW EXECUTE FUNCTION queue_key()"""
SCRIPTS = {
    "inserts": "INSERT INTO {table} (name, description, price, stock) VALUES ('Jug', 'It pours.', 9.90, 1);",
    "updates": "\\set id random(1, {rows})\nUPDATE {table} SET stock = stock + 1, updated_at = now() WHERE id = :id;",
}


def measure(rig: Rig, figures: Figures, runs: int, rows: int) -> None:
    statements = min(rows, 30_000)
    with rig.another("writes", SETTINGS + "[collections.ours]\ntable = 'ours'") as host:
        for table in CONTENDERS:
            host.sql(TABLE.format(table=table, rows=ROWS))
        host.sql(BARE_TRIGGER)
        host.freshet("migrate")
        host.freshet("triggers install ours")
        for _ in range(runs):
            for kind, script in SCRIPTS.items():
                name = f"Single-row {kind}"
                rate = rates(host, script, statements, "off")
                figures.add(f"{name}, % of their rate under the bare trigger", share(rate, "bare"), at_least=75)
                figures.add(f"{name}, % of their rate with no trigger", share(rate, "none"))
                figures.add(f"{name}, microseconds added to each", 1e6 / rate["ours"] - 1e6 / rate["none"])
                rate = rates(host, script, statements // 5, "on")
                figures.add(f"{name}, % of their rate with no trigger, with synchronous commits", share(rate, "none"))


def share(rate: dict[str, float], other: str) -> float:
    return 100 * rate["ours"] / rate[other]


def rates(host: Rig, script: str, statements: int, synchronous_commit: str) -> dict[str, float]:
    """One client picks a contender at random for each statement, so the machine's drift meets all alike."""
    host.sql("TRUNCATE queued, freshet.changes")
    host.sql("VACUUM ANALYZE")
    host.sql("CHECKPOINT")
    with tempfile.TemporaryDirectory() as folder:
        command = [f"{os.environ['FRESHET_TEST_POSTGRES_PROGRAMS']}/pgbench", "--no-vacuum", "--log"]
        for table in CONTENDERS:
            Path(folder, table).write_text(script.format(table=table, rows=ROWS))
            command += ["--file", table]
        variables = os.environ | {"PGOPTIONS": f"-c synchronous_commit={synchronous_commit}", "PGSSLMODE": "disable"}
        command += ["--transactions", str(statements), host.url]
        subprocess.run(command, cwd=folder, env=variables, check=True, stdout=subprocess.DEVNULL)
        log = next(Path(folder).glob("pgbench_log.*")).read_text()

    microseconds: dict[str, list[int]] = {table: [] for table in CONTENDERS}
    for line in log.splitlines():
        _client, _number, latency, position, *_time = line.split()
        microseconds[CONTENDERS[int(position)]].append(int(latency))
    for table, queue in [("bare", "queued"), ("ours", "freshet.changes")]:
        queued = int(host.sql(f"SELECT count(*) FROM {queue}")[0])
        require(queued == len(microseconds[table]), f"{queued} keys are in {queue}")
    return {table: 1e6 / statistics.mean(times) for table, times in microseconds.items()}
