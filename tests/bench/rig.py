"""The servers and the command under measurement, in a database and under names of the benchmark's own."""

import copy
import json
import os
import random
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
NAME = "freshet-bench"
DATABASE = NAME.replace("-", "_")
ALIAS = f"{NAME}-image"
SETTINGS = f"""
prefix = "{NAME}-"
[defaults]
flush_keys = []
index = {{ shards = 2, replicas = 0 }}
routes.hosts = ["api.example"]
"""
INDEXED = "NOT removed_from_source AND NOT EXISTS (SELECT FROM api_deletedimage WHERE identifier = image.identifier)"
COMMAND = str(ROOT / "target/lambda/freshet/bootstrap")
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass
class Usage:
    seconds: float
    cpu_seconds: float
    peak_megabytes: float
    output: bytes

    @property
    def result(self) -> Any:
        return json.loads(self.output)


def require(holds: bool, what: str) -> None:
    """A time counts only if the work behind it was right."""
    if not holds:
        raise SystemExit(f"wrong result: {what}")


def http(method: str, url: str, body: Any = None) -> Any:
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"}, method=method)
    with OPENER.open(request, timeout=600) as response:
        return json.load(response)


def timed(command: list[str], variables: dict[str, str], stdin: Any = None) -> Usage:
    # Through `time`, because a child of this large process would report this process's memory.
    with tempfile.NamedTemporaryFile("r") as report, tempfile.TemporaryFile() as output:
        began = time.monotonic()
        watched = ["time", "-q", "-f", "%U %S %M", "-o", report.name, *command]
        ended = subprocess.run(watched, env=variables, stdin=stdin, stdout=output).returncode
        seconds = time.monotonic() - began
        require(ended == 0, f"{' '.join(command)} exited with {ended}")
        user, system, kilobytes = map(float, report.read().split())
        output.seek(0)
        return Usage(seconds, user + system, kilobytes / 1024, output.read())


def made_up_terms() -> list[str]:
    """2,000 terms shaped like Openverse's list: a fifth are phrases, and a few hold punctuation."""
    generator = random.Random(1)
    terms = {"water", "running", "bird"}
    while len(terms) < 2000:
        words = generator.choices([1, 2], [4, 1])[0]
        term = " ".join(
            "".join(generator.choices("aeioubdgklmnprstxz", k=generator.randint(4, 9))) for _ in range(words)
        )
        terms.add(term + "+" if generator.random() < 0.01 else term)
    return sorted(terms)


class Rig:
    def __init__(self) -> None:
        self.command = COMMAND
        self.folder = tempfile.TemporaryDirectory()
        self.server = os.environ["DATABASE_URL"]
        self.terms = Path(self.folder.name, "terms.txt")
        self.set_terms([])
        self.variables = os.environ | {
            "FRESHET_STATE_DIR": self.folder.name,
            "SENSITIVE_TERMS_URL": str(self.terms),
            "CATALOG_DATABASE_URL": "",
        }
        self.clear()
        self.create_database(DATABASE, SETTINGS, "")

    def create_database(self, name: str, settings: str, options: str) -> None:
        self.sql(f"CREATE DATABASE {name} {options}", self.server)
        self.database, self.url = name, f"{self.server}{'&' if '?' in self.server else '?'}dbname={name}"
        self.settings = Path(self.folder.name, f"{name}.toml")
        self.settings.write_text(settings)
        self.variables = self.variables | {"DATABASE_URL": self.url, "FRESHET_CONFIG": str(self.settings)}

    @contextmanager
    def another(self, suffix: str, settings: str = SETTINGS, is_copy: bool = False) -> Iterator["Rig"]:
        """A database and aliases beside these. A copy lets each contender start from the same pages."""
        other, prefix = copy.copy(self), f"{NAME}-{suffix}-"
        options = f"TEMPLATE {self.database} STRATEGY FILE_COPY" if is_copy else ""
        other.create_database(f"{self.database}_{suffix}", settings.replace(f'"{NAME}-"', f'"{prefix}"'), options)
        yield other
        self.sql(f"DROP DATABASE {other.database} WITH (FORCE)", self.server)
        self.delete_indices(prefix)

    @contextmanager
    def with_vector_search(self) -> Iterator["Rig"]:
        """The same, on the newest OpenSearch, which has the k-NN plugin."""
        other = copy.copy(self)
        other.variables = self.variables | {"ELASTICSEARCH_URL": os.environ["FRESHET_TEST_NEWEST_ENGINE_URL"]}
        other.delete_indices(f"{NAME}-")
        yield other
        other.delete_indices(f"{NAME}-")

    def clear(self) -> None:
        for name in self.sql(f"SELECT datname FROM pg_database WHERE starts_with(datname, '{DATABASE}')", self.server):
            self.sql(f"DROP DATABASE {name} WITH (FORCE)", self.server)
        self.delete_indices(f"{NAME}-")
        keys = self.redis("--scan", "--pattern", f"{NAME}-*").split()
        self.redis("--pipe", commands="".join(f"UNLINK {key}\r\n" for key in keys))

    def delete_indices(self, prefix: str) -> None:
        for index in self.engine("GET", f"{prefix}*/_alias"):
            self.engine("DELETE", index)

    def fill(self, rows: int) -> Usage:
        self.freshet("migrate")
        usage = self.freshet(f"sample --rows {rows}")
        self.sql("VACUUM image")
        return usage

    def settle(self) -> None:
        """Lets the servers finish their merges and flushes, so that the next contender does not pay for them."""
        self.sql("CHECKPOINT")
        self.engine("POST", f"{NAME}-*/_flush")
        while self.engine("GET", "_stats/merge")["_all"]["total"].get("merges", {}).get("current"):
            time.sleep(0.5)

    def set_terms(self, extra: list[str]) -> None:
        self.terms.write_text("\n".join(made_up_terms() + extra))

    def sql(self, statement: str, url: str | None = None) -> list[str]:
        command = ["psql", url or self.url, "-XqAt", "-c", statement]
        quiet = os.environ | {"PGOPTIONS": "-c client_min_messages=warning"}
        return subprocess.check_output(command, text=True, env=quiet).splitlines()

    def redis(self, *arguments: str, commands: str = "") -> str:
        return subprocess.check_output(
            ["redis-cli", "-u", os.environ["REDIS_URL"], *arguments], input=commands, text=True
        )

    def engine(self, method: str, path: str, body: Any = None) -> Any:
        return http(method, f"{self.variables['ELASTICSEARCH_URL']}/{path}", body)

    def spawn(self, arguments: str) -> "subprocess.Popen[bytes]":
        command = [self.command, "--json", *arguments.split()]
        return subprocess.Popen(command, env=self.variables, stdout=subprocess.PIPE)

    def freshet(self, arguments: str) -> Usage:
        return timed([self.command, "--json", *arguments.split()], self.variables)
