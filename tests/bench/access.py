"""What a token costs, and what a client over its rate costs the others."""

import base64
import hmac
import json
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from multiprocessing import get_context

from asking import TENANTS, WORDS, expecting, in_turns
from figures import Figures, percentile
from rig import Rig, require
from serve import Answer, Server, ask, serving

SECRET = "a-secret-of-thirty-two-bytes-for-the-benchmark"
RATE = 50
SECONDS_OF_A_TURN = 4


def token_of(tenant: int) -> str:
    def encoded(content: bytes) -> str:
        return base64.urlsafe_b64encode(content).decode().rstrip("=")

    claims = {"exp": int(time.time()) + 3600, "collections": {"c": {"filter": [f"tenant_id={tenant}"]}}}
    signed = ".".join(encoded(json.dumps(part).encode()) for part in ({"alg": "HS256", "typ": "JWT"}, claims))
    return f"{signed}.{encoded(hmac.digest(SECRET.encode(), signed.encode(), 'sha256'))}"


def search_path(number: int) -> str:
    return f"/v1/c/?q={WORDS[number % len(WORDS)]}"


def beside_a_filter(server: Server, tenants: int, cache: str) -> list[float]:
    """The median seconds with a token, and with its filter and no token."""
    tokens = [token_of(tenant) for tenant in range(tenants)]
    with closing(HTTPConnection(server.address)) as connection:

        def with_token(number: int) -> Answer:
            return expecting(200, '"id"', ask(connection, search_path(number), token=tokens[number % tenants]))

        def with_filter(number: int) -> Answer:
            return expecting(200, '"id"', ask(connection, f"{search_path(number)}&filter=tenant_id={number % tenants}"))

        # Not counted: it warms the engine or the cache.
        in_turns(500, with_token, with_filter)
        require(with_token(0).cache == cache and with_token(0).body == with_filter(0).body, "other answers")
        return in_turns(2 * TENANTS, with_token, with_filter)


def paced(address: str, tenants: range, rate: int) -> list[Answer]:
    """So many searches a second for one turn, as each of the tenants in turn."""
    tokens = [token_of(tenant) for tenant in tenants]
    answers, began = [], time.monotonic()
    with closing(HTTPConnection(address)) as connection:
        for number in range(rate * SECONDS_OF_A_TURN):
            time.sleep(max(0, began + number / rate - time.monotonic()))
            answers.append(ask(connection, search_path(number), token=tokens[number % len(tokens)]))
    require(time.monotonic() - began < 1.2 * SECONDS_OF_A_TURN, f"{rate} searches a second were not reached")
    return answers


def measure_refused_client(server: Server, figures: Figures) -> None:
    times: dict[bool, list[float]] = {False: [], True: []}
    # A process of its own, so that it holds up no thread of the others.
    with ProcessPoolExecutor(1, get_context("fork")) as process:
        for is_flooded in (False, True, True, False):
            flood = process.submit(paced, server.address, range(1), 10 * RATE) if is_flooded else None
            others = paced(server.address, range(1, 11), RATE)
            times[is_flooded] += [expecting(200, '"id"', answer).seconds for answer in others]
            if flood:
                statuses = [answer.status for answer in flood.result()]
                require(statuses.count(429) > 0.8 * len(statuses), "the client was not refused")
    ratio = percentile(times[True], 95) / percentile(times[False], 95)
    figures.add("While a client is refused at ten times its rate, the others' p95, times as long", ratio, at_most=2)


def measure(rig: Rig, figures: Figures, runs: int) -> None:
    settings = rig.settings.read_text()
    with_redis = {"FRESHET_SEARCH_SECRET": SECRET}
    without_redis = with_redis | {"REDIS_URL": ""}
    rig.settings.write_text(settings + "access = { public = true, requests_per_second = 1000000 }\n")
    with serving(rig, with_redis) as server:
        for _ in range(runs):
            token, no_token = beside_a_filter(server, 10, "hit")
            figures.add("What a token adds to a cached search, p50, ms", 1000 * (token - no_token), at_most=0.3)
    with serving(rig, without_redis) as server:
        for _ in range(runs):
            token, no_token = beside_a_filter(server, TENANTS, "bypass")
            figures.add(
                "With 1,000 tenants, times as long as the same filter with no token", token / no_token, at_most=1
            )
    rig.settings.write_text(settings + f"access.requests_per_second = {RATE}\n")
    with serving(rig, without_redis) as server:
        for _ in range(runs):
            measure_refused_client(server, figures)
