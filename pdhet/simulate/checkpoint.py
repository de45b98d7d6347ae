"""Finished replications on disk, so that an interrupted simulation resumes.

The file has one JSON object a line: {"format": 1, "key": ..., "start": ..., "rows": [...]}. Each
row is a replication's p-value, statistic, and whether it warned. "reaches" is a digest of all that
the process and the test use beyond their own code; the first release did not write it.
"""

import json
import os
from pathlib import Path
from typing import TypeAlias

from pdhet.errors import HetError

FORMAT = 1

Rows: TypeAlias = list[list[float]]


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path)
        self.done: dict[tuple[str, str | None, int], Rows] = {}
        if self.path is None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        text = self.path.read_text(errors="replace") if self.path.exists() else ""
        for line in filter(None, text.splitlines()):
            opening = f'{{"format": {FORMAT}, '
            if not opening.startswith(line[: len(opening)]):
                raise HetError(f"{self.path} is not a checkpoint of this pdhet; pick another path.")
            try:
                entry = json.loads(line)
            except json.JSONDecodeError:
                continue  # The run was killed while writing this line.
            self.done[entry["key"], entry.get("reaches"), entry["start"]] = entry["rows"]
        self._lead = "\n" if text and not text.endswith("\n") else ""

    def add(self, key: str, reaches: str, start: int, rows: Rows) -> None:
        self.done[key, reaches, start] = rows
        if self.path is not None:
            entry = {"format": FORMAT, "key": key, "reaches": reaches, "start": start, "rows": rows}
            with self.path.open("a") as file:
                file.write(self._lead + json.dumps(entry) + "\n")
            self._lead = ""
