"""The servers and the command under measurement, in a database and under names of the benchmark's own."""

import json
import os
import random
import subprocess
import tempfile
import time
import urllib.request
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
NAME = "freshet-bench"
ALIAS = f"{NAME}-image"
SETTINGS = f"""
prefix = "{NAME}-"
[defaults]
flush_keys = []
index = {{ shards = 2, replicas = 0 }}
routes.hosts = ["api.example"]
"""
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass
class Usage:
    seconds: float
    cpu_seconds: float
    peak_megabytes: float
    result: Any


def require(holds: bool, what: str) -> None:
    """A time counts only if the work behind it was right."""
    if not holds:
        raise SystemExit(f"wrong result: {what}")


def http(method: str, url: str, body: Any = None) -> Any:
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"}, method=method)
    with OPENER.open(request, timeout=600) as response:
        return json.load(response)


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
        self.folder = tempfile.TemporaryDirectory()
        self.server = os.environ["DATABASE_URL"]
        self.database = NAME.replace("-", "_")
        self.terms = Path(self.folder.name, "terms.txt")
        self.settings = Path(self.folder.name, "freshet.toml")
        self.settings.write_text(SETTINGS)
        self.set_terms([])
        self.variables = os.environ | {
            "DATABASE_URL": f"{self.server}{'&' if '?' in self.server else '?'}dbname={self.database}",
            "FRESHET_CONFIG": str(self.settings),
            "FRESHET_STATE_DIR": self.folder.name,
            "SENSITIVE_TERMS_URL": str(self.terms),
            "CATALOG_DATABASE_URL": "",
        }
        self.clear()
        self.sql(f"CREATE DATABASE {self.database}", self.server)

    def clear(self) -> None:
        self.sql(f"DROP DATABASE IF EXISTS {self.database} WITH (FORCE)", self.server)
        for index in self.engine("GET", f"{NAME}-*/_alias"):
            self.engine("DELETE", index)
        keys = self.redis("--scan", "--pattern", f"{NAME}-*").split()
        self.redis("--pipe", commands="".join(f"UNLINK {key}\r\n" for key in keys))

    def set_terms(self, extra: list[str]) -> None:
        self.terms.write_text("\n".join(made_up_terms() + extra))

    def sql(self, statement: str, url: str | None = None) -> list[str]:
        command = ["psql", url or self.variables["DATABASE_URL"], "-XqAt", "-c", statement]
        quiet = os.environ | {"PGOPTIONS": "-c client_min_messages=warning"}
        return subprocess.check_output(command, text=True, env=quiet).splitlines()

    def redis(self, *arguments: str, commands: str = "") -> str:
        return subprocess.check_output(
            ["redis-cli", "-u", os.environ["REDIS_URL"], *arguments], input=commands, text=True
        )

    def engine(self, method: str, path: str, body: Any = None) -> Any:
        return http(method, f"{os.environ['ELASTICSEARCH_URL']}/{path}", body)

    def spawn(self, arguments: str, before: tuple[str, ...] = ()) -> "subprocess.Popen[bytes]":
        command = [*before, str(ROOT / "target/lambda/freshet/bootstrap"), "--json", *arguments.split()]
        return subprocess.Popen(command, env=self.variables, stdout=subprocess.PIPE)

    def freshet(self, arguments: str, status: int = 0) -> Usage:
        # Through `time`, because a child of this large process would report this process's memory.
        with tempfile.NamedTemporaryFile("r") as report:
            began = time.monotonic()
            process = self.spawn(arguments, ("time", "-q", "-f", "%U %S %M", "-o", report.name))
            output = process.communicate()[0]
            seconds = time.monotonic() - began
            require(process.returncode == status, f"freshet {arguments} exited with {process.returncode}")
            user, system, kilobytes = map(float, report.read().split())
        return Usage(seconds, user + system, kilobytes / 1024, json.loads(output))
