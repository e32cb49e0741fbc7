"""Times one edit, from its statement until a search finds it."""

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass

from rig import Rig, require


@dataclass
class Edit:
    """Writes a new word into one column of one row."""

    table: str
    column: str
    row_id: int | str
    alias: str


def seconds_until_found(rig: Rig, sql: Callable[[str], object], edit: Edit, pause: float = 0.005) -> float:
    word = uuid.uuid4().hex
    began = time.monotonic()
    sql(f"UPDATE {edit.table} SET {edit.column} = '{word}' WHERE id = {edit.row_id}")
    while not rig.engine("GET", f"{edit.alias}/_count?q={edit.column}:{word}")["count"]:
        require(time.monotonic() - began < 150, f"{edit} never reached a search")
        time.sleep(pause)
    return time.monotonic() - began
