"""Real rows to search, from the folder that `--data` names, and a collection on them as `init` writes it."""

import csv
import io
import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from rig import NAME, Rig

# With no Redis, so that no answer is cached, and no terms, so that every contender has every row.
BARE = {"REDIS_URL": "", "SENSITIVE_TERMS_URL": ""}


@dataclass
class Corpus:
    name: str
    # The title comes first, and then whoever made the work.
    columns: list[str]
    # A row's id is its position, from 1.
    rows: list[list[str]]


def read_csv(path: Path) -> list[dict[str, str]]:
    if not path.is_file():
        raise SystemExit(f"there is no {path}; docs/performance.md says what --data must hold")
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def papers(data: Path) -> Corpus:
    columns = ["title", "author", "abstract"]
    rows = sorted(read_csv(data / "relevance/papers.csv"), key=lambda row: int(row["id"]))
    return Corpus("papers", columns, [[row[column] for column in columns] for row in rows])


def photos(data: Path) -> Corpus:
    rows = []
    for row in read_csv(data / "openverse/images.csv"):
        tags = ", ".join(tag["name"] for tag in json.loads(row["tags"] or "[]") or [])
        rows.append([row["title"], row["creator"], tags])
    return Corpus("photos", ["title", "creator", "tags"], rows)


def tracks(data: Path, rig: Rig) -> Corpus:
    with rig.another("chinook") as chinook:
        subprocess.run(["psql", chinook.url, "-Xq", "-f", str(data / "chinook/chinook.sql")], check=True)
        rows = chinook.sql(
            "SELECT json_build_array(track.name, artist.name, title, coalesce(composer, '')) "
            "FROM track JOIN album USING (album_id) JOIN artist USING (artist_id) ORDER BY track_id"
        )
    return Corpus("tracks", ["name", "artist", "album", "composer"], [json.loads(row) for row in rows])


@contextmanager
def initialised(rig: Rig, corpus: Corpus) -> Iterator[Rig]:
    """A database with the table and the collection `c`, which has no index yet."""
    settings = f'prefix = "{NAME}-"\nmock_terms = false\ndefaults.index.replicas = 0\n'
    with rig.another(corpus.name, settings) as own:
        own.variables = own.variables | BARE
        own.sql(f"CREATE TABLE c (id int PRIMARY KEY, {' text, '.join(corpus.columns)} text)")
        lines = io.StringIO()
        csv.writer(lines).writerows([number, *row] for number, row in enumerate(corpus.rows, 1))
        subprocess.run(["psql", own.url, "-Xqc", "COPY c FROM STDIN CSV"], input=lines.getvalue().encode(), check=True)
        own.sql("VACUUM ANALYZE c")
        own.freshet("init --table c")
        own.freshet("migrate")
        yield own
