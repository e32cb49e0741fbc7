"""What an open console costs Postgres."""

from contextlib import closing
from http.client import HTTPConnection

from figures import Figures
from follower import idle_transactions
from rig import Rig, require
from serve import ask, serving
from watch import repeatedly

# What an open page asks for, and how often.
POLLED_PATHS = ["/_freshet/collections", "/_freshet/overview"]
POLL_SECONDS = 2
MEASURED_SECONDS = 60


def measure(rig: Rig, figures: Figures) -> None:
    rig.freshet("triggers install image")
    rig.settle()
    with serving(rig, {}) as server:

        def poll() -> None:
            with closing(HTTPConnection(server.address)) as connection:
                for path in POLLED_PATHS:
                    require(ask(connection, path).status == 200, f"{path} failed")

        alone = idle_transactions(rig, MEASURED_SECONDS)
        with repeatedly(poll, POLL_SECONDS):
            with_console = idle_transactions(rig, MEASURED_SECONDS)
    figures.add("An idle `serve`, transactions a second", alone)
    figures.add("An open console, transactions a second more", with_console - alone, at_most=2)
    rig.freshet("triggers remove image")
