"""Documents from six tables: beside PGSync on the same schema file, and under a large fan-out."""

import copy
import json
import os
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from psycopg2.extensions import parse_dsn

from figures import Figures, percentile
from rig import NAME, Rig, Usage, require, timed
from watch import connected, repeatedly

EDITS = 40
COMPARED_AT_ONCE = 5000
ALIAS = f"{NAME}-music-tracks"
PGSYNC_INDEX = f"{NAME}-music-pgsync"
SETTINGS = f'prefix = "{NAME}-"\n'


def child(table: str, column: str, variant: str, kind: str = "one_to_one", **more: Any) -> dict[str, Any]:
    return {"table": table, "columns": [column], "relationship": {"variant": variant, "type": kind}, **more}


def schema(database: str, index: str) -> str:
    playlists = child("playlist", "name", "scalar", "one_to_many", label="playlists")
    playlists["relationship"]["through_tables"] = ["playlist_track"]
    album = child("album", "title", "object", children=[child("artist", "name", "object")])
    root = {
        "table": "track",
        "columns": ["name", "composer", "milliseconds", "unit_price"],
        "transform": {"rename": {"unit_price": "price"}},
        "children": [album, child("genre", "name", "scalar"), playlists],
    }
    setting = {"number_of_shards": 2, "number_of_replicas": 0}
    return json.dumps([{"database": database, "index": index, "setting": setting, "nodes": root}])


@contextmanager
def catalogue(rig: Rig, tracks: int) -> Iterator[Rig]:
    """A filled database, with settings that `init` made from PGSync's schema file."""
    with rig.another("music", SETTINGS) as music:
        # PGSync invalidates no cache, so neither contender does.
        music.variables = music.variables | {"REDIS_URL": "", "CLOUDFLARE_API_TOKEN": "", "CLOUDFLARE_ZONE_ID": ""}
        script = Path(__file__).with_name("music.sql")
        subprocess.run(["psql", music.url, "-Xq", "-vON_ERROR_STOP=1", f"-vtracks={tracks}", "-f", script], check=True)
        file = Path(music.folder.name, "freshet.json")
        file.write_text(schema(music.database, "tracks"))
        for command in (f"init --from-pgsync {file}", "migrate", "triggers install tracks"):
            music.freshet(command)
        yield music


class PGSync:
    """Its own commands, with its default settings but for compression, which only costs time on loopback."""

    def __init__(self, music: Rig) -> None:
        self.music = music
        self.file = Path(music.folder.name, "pgsync.json")
        self.file.write_text(schema(music.database, PGSYNC_INDEX))
        address = {f"PG_{name.upper()}": value for name, value in parse_dsn(music.url).items() if name != "dbname"}
        self.variables = os.environ | address
        self.variables |= {
            "CHECKPOINT_PATH": music.folder.name,
            "OPENSEARCH": "true",
            "ELASTICSEARCH_HTTP_COMPRESS": "false",
            "ELASTICSEARCH_TIMEOUT": "600",
            "CONSOLE_LOGGING_HANDLER_MIN_LEVEL": "CRITICAL",
        }

    def run(self, program: str, *options: str) -> Usage:
        return timed([str(Path(sys.executable).with_name(program)), *options, "-c", str(self.file)], self.variables)

    def sync(self) -> Usage:
        """The first load or, after that, the changes in its replication slot."""
        usage = self.run("pgsync")
        self.music.engine("POST", f"{PGSYNC_INDEX}/_refresh")
        return usage


def measure(rig: Rig, figures: Figures, runs: int, tracks: int) -> None:
    logical = copy.copy(rig)
    logical.server = os.environ["FRESHET_TEST_NEWEST_DATABASE_URL"]
    logical.clear()
    for run in range(runs):
        with catalogue(logical, tracks) as music:
            pgsync = PGSync(music)
            pgsync.run("bootstrap")
            try:
                compare(figures, music, pgsync, tracks)
            finally:
                pgsync.run("bootstrap", "-t")
            if run == 0:
                figures.add("An included row's edit to its search, p95 in seconds", edit_seconds(music), at_most=0.5)


def compare(figures: Figures, music: Rig, pgsync: PGSync, tracks: int) -> None:
    def in_turns(what: str, command: str, at_least: float) -> None:
        music.settle()
        theirs = pgsync.sync()
        music.settle()
        ours = music.freshet(command)
        require_equal_documents(music, tracks)
        figures.add(f"{what}, PGSync, seconds", theirs.seconds)
        figures.add(f"{what}, freshet, seconds", ours.seconds)
        figures.add(f"{what}, times as fast as PGSync", theirs.seconds / ours.seconds, at_least=at_least)
        figures.add(f"{what}, PGSync, peak MB", theirs.peak_megabytes)
        figures.add(f"{what}, freshet, peak MB", ours.peak_megabytes, at_most=128)

    in_turns("Related tables, first load", "refresh tracks", 5)
    music.sql("UPDATE genre SET name = 'Renamed' WHERE genre_id = 1")
    in_turns("A rename that reaches a third", "sync", 4)
    require(count(music, "genre:Renamed") == tracks // 3, "the rename did not reach its documents")


def count(music: Rig, query: str) -> int:
    return int(music.engine("GET", f"{ALIAS}/_count?q={query}")["count"])


def require_equal_documents(music: Rig, tracks: int) -> None:
    def fetched(index: str, ids: list[str]) -> list[Any]:
        answer = music.engine("POST", f"{index}/_mget?_source_excludes=_meta,freshet,sensitivity", {"ids": ids})
        documents = [found["_source"] for found in answer["docs"]]
        # PGSync's lists have no fixed order.
        return [
            document | {"playlists": document["playlists"] and sorted(document["playlists"])} for document in documents
        ]

    require(count(music, "*") == tracks, "freshet has another number of documents")
    for first in range(1, tracks + 1, COMPARED_AT_ONCE):
        ids = [str(key) for key in range(first, min(first + COMPARED_AT_ONCE, tracks + 1))]
        require(fetched(ALIAS, ids) == fetched(PGSYNC_INDEX, ids), f"the documents from {first} on differ")


def seconds_until(is_done: Callable[[], bool]) -> float:
    began = time.monotonic()
    while not is_done():
        require(time.monotonic() - began < 120, "a change never reached a search")
        time.sleep(0.005)
    return time.monotonic() - began


def rename_artist(music: Rig, sql: Callable[[str], Any], artist: int) -> float:
    word = uuid.uuid4().hex
    began = time.monotonic()
    sql(f"UPDATE artist SET name = '{word}' WHERE artist_id = {artist}")
    seconds_until(lambda: count(music, f"album.artist.name:{word}") > 0)
    return time.monotonic() - began


def edit_seconds(music: Rig) -> float:
    times = []
    with music.spawn("sync --follow") as follower, connected(music) as sql:
        try:
            for artist in range(1, EDITS + 1):
                # Spread evenly over two of its polls.
                time.sleep(0.2 + 0.3 * artist / EDITS)
                times.append(rename_artist(music, sql, artist))
        finally:
            follower.send_signal(signal.SIGTERM)
    return percentile(times, 95)


def measure_fan_out(rig: Rig, figures: Figures, tracks: int) -> None:
    """One statement renames every genre, and so reaches every document."""
    with catalogue(rig, tracks) as music, connected(music) as sql:
        loaded = music.freshet("refresh tracks")
        figures.add("Fan-out: the first load, seconds", loaded.seconds)
        figures.add("Fan-out: the first load, peak MB", loaded.peak_megabytes, at_most=128)
        sql("UPDATE genre SET name = 'Renamed'")
        deindexed: list[int] = []

        def deindex() -> float:
            deindexed.append(tracks - len(deindexed))
            return music.freshet(f"moderate tracks deindex {deindexed[-1]}").seconds

        with repeatedly(deindex, 3) as decisions, repeatedly(lambda: rename_artist(music, sql, 1), 3) as edits:
            # A follower then takes any edit that came too late for it.
            drained = music.freshet("sync")
            follower = music.spawn("sync --follow")
        follower.terminate()
        follower.wait()
        require(count(music, "genre:Renamed") == tracks - len(deindexed), "the rename did not reach its documents")
        figures.add("Fan-out: to every document, seconds", drained.seconds)
        figures.add("Fan-out: peak MB", drained.peak_megabytes, at_most=128)
        figures.add("Fan-out: a deindex meanwhile, slowest in seconds", max(decisions), at_most=3)
        figures.add("Fan-out: an included row's edit meanwhile, p95 in seconds", percentile(edits, 95))
