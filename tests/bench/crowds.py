"""`freshet serve` with many collections, and with many clients that never read their large answers."""

import socket
import time
from contextlib import ExitStack
from pathlib import Path

import follower
from edits import Edit, seconds_until_found
from figures import Figures, percentile
from rig import NAME, Rig
from serve import serving
from watch import connected

COLLECTIONS = 40
IDLE_SECONDS = 15
SLOW_CLIENTS = 30


def measure(rig: Rig, figures: Figures) -> None:
    measure_idle_collections(rig, figures)
    measure_unread_answers(rig, figures)


def settings_for(tables: list[str]) -> str:
    sections = [f'collections.{table} = {{ table = "{table}", text_fields = ["name"] }}' for table in tables]
    return "\n".join([f'prefix = "{NAME}-"', "defaults.index.replicas = 0", *sections])


def measure_idle_collections(rig: Rig, figures: Figures) -> None:
    tables = [f"t{number}" for number in range(COLLECTIONS)]
    with rig.another("many", settings_for(tables)) as many:
        many.freshet("migrate")
        for table in tables:
            many.sql(
                f"CREATE TABLE {table} (id int PRIMARY KEY, name text);"
                f"INSERT INTO {table} SELECT g, 'kettle ' || g FROM generate_series(1, 200) g"
            )
            many.freshet(f"triggers install {table}")
            many.freshet(f"refresh {table}")
        with serving(many, {}):
            # It checks every collection once when it starts.
            time.sleep(follower.START_UP_SECONDS)
            rate = follower.idle_transactions(many, IDLE_SECONDS)
            connections = most_connections(many)
            times = edit_seconds(many, tables)
    figures.add(f"{COLLECTIONS} idle collections, transactions a second", rate, at_most=15)
    figures.add(f"{COLLECTIONS} idle collections, most connections", connections, at_most=10)
    figures.add(f"An edit in one of {COLLECTIONS} until its search, p95 in seconds", percentile(times, 95), at_most=0.5)


def most_connections(rig: Rig) -> int:
    """Over five seconds."""
    query = f"SELECT count(*) FROM pg_stat_activity WHERE datname = '{rig.database}' AND backend_type ~ 'client'"
    counts = []
    for _ in range(25):
        counts.append(int(rig.sql(query, rig.server)[0]))
        time.sleep(0.2)
    return max(counts)


def edit_seconds(rig: Rig, tables: list[str]) -> list[float]:
    """One edit in each collection, spread evenly over the time between two polls."""
    times = []
    with connected(rig) as sql:
        for position, table in enumerate(tables):
            time.sleep(0.1 + 0.15 * position / len(tables))
            times.append(seconds_until_found(rig, sql, Edit(table, "name", 1, f"{NAME}-many-{table}")))
    return times


def measure_unread_answers(rig: Rig, figures: Figures) -> None:
    with rig.another("large", settings_for(["t"])) as large:
        large.sql(
            "CREATE TABLE t (id int PRIMARY KEY, name text, body jsonb);"
            "INSERT INTO t SELECT g, 'kettle', to_jsonb(repeat('x', 100000)) FROM generate_series(1, 500) g"
        )
        large.freshet("migrate")
        large.freshet("refresh t")
        with serving(large, {}) as server, ExitStack() as clients:
            host, port = server.address.split(":")
            # The first size is refused. The second is about the largest that is not.
            for page_size in (500, 160):
                request = f"GET /v1/t/?page_size={page_size} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
                sockets = [socket.create_connection((host, int(port))) for _ in range(SLOW_CLIENTS)]
                for client in sockets:
                    clients.enter_context(client).sendall(request)
                for client in sockets:
                    client.recv(12)
            peak = peak_megabytes(server.process)
    figures.add(f"serve with {SLOW_CLIENTS} clients that read no large answer, peak MB", peak, at_most=256)


def peak_megabytes(process: int) -> float:
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) / 1000
