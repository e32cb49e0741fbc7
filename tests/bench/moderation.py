"""The time from a deindex until Cloudflare's stand-in has its purge, on the locally deployed stack and embedded."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

from figures import Figures
from rig import NAME, ROOT, Rig, http, require

DECISIONS = 20


def measure(rig: Rig, figures: Figures) -> None:
    deploy = [str(ROOT / "infra/local/deploy"), NAME]
    parameters = [str(rig.settings), f"SensitiveTermsUrl={rig.terms}", "IndexConcurrency=2"]
    subprocess.run(deploy + parameters, env=rig.variables, check=True)
    try:
        for mode, flag in (("deployed", f"--stack {NAME}"), ("embedded", "")):
            decide(rig, figures, f"Deindex, {mode}, idle", flag)
            run = rig.spawn(f"{flag} refresh image")
            while run.poll() is None and not rig.sql(
                "SELECT 1 FROM freshet.runs WHERE phase = 'load' AND state = 'running'"
            ):
                time.sleep(0.1)
            decide(rig, figures, f"Deindex, {mode}, during a refresh", flag, run)
            require(run.wait() == 0, "the refresh failed")
            if flag:
                figures.add("Largest function process, peak MB", largest_function_megabytes())
                subprocess.run([*deploy, "--delete"], env=rig.variables, check=True)
    finally:
        subprocess.run([*deploy, "--delete"], env=rig.variables, check=False, stderr=subprocess.DEVNULL)


def decide(rig: Rig, figures: Figures, name: str, flag: str, during: "subprocess.Popen[bytes] | None" = None) -> None:
    times: list[float] = []
    while len(times) < DECISIONS and (during is None or not times or during.poll() is None):
        work = search(rig, flag)[0][0]
        require(search(rig, flag)[1] == "hit" or during is not None, "the second search missed the cache")
        earlier = len(purged())
        began = time.monotonic()
        process = rig.spawn(f"{flag} moderate image deindex {work}")
        while not (urls := [url for url in purged()[earlier:] if work in url]):
            require(time.monotonic() - began < 120, "no purge came")
            time.sleep(0.02)
        times.append(time.monotonic() - began)
        require(process.wait() == 0 and len(set(urls)) == 3 and work not in search(rig, flag)[0], f"{work} is not gone")
        time.sleep(1 if during else 0)
    figures.add(f"{name}, slowest of up to {DECISIONS} in seconds", max(times))


def purged() -> list[str]:
    return list(http("GET", f"{os.environ['STAND_INS_URL']}/purged"))


def search(rig: Rig, flag: str) -> tuple[list[str], str]:
    page: Any
    if flag:
        event = (ROOT / "tests/events/search-api.json").read_bytes()
        reply = http(
            "POST", f"{os.environ['AWS_ENDPOINT_URL']}/2015-03-31/functions/{NAME}-search-api/invocations", event
        )
        page = json.loads(reply["body"]) | {"cache": reply["headers"]["x-cache"]}
    else:
        page = rig.freshet("search image river").result
    return [work["id"] for work in page["results"]], page["cache"]


def largest_function_megabytes() -> float:
    processes = subprocess.check_output(["pgrep", "-x", "bootstrap"], text=True).split()
    lines = [line for pid in processes for line in Path(f"/proc/{pid}/status").read_text().splitlines()]
    return max(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024
