"""Name, choose and assemble the columns of a sample table, whatever its format."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.samples.gaps import Gaps


@dataclass(frozen=True)
class SampleOptions:
    """The arguments of `read_samples`."""

    path: Path
    columns: list[Hashable] | None
    names: list[Hashable] | None
    table: str | int | tuple[str, int | str] | None
    header: int | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    gaps: Gaps

    def choose(self, found: Sequence[Hashable]) -> dict[Hashable, int]:
        """The final name of each wanted column, with its position among the `found` ones."""
        if not found:
            raise FileFormatError("no column holds numbers. Samples need a column for each random entry.")
        if self.names is not None and len(self.names) != len(found):
            raise FileFormatError(
                f"names= has {len(self.names)} names for {len(found)} columns of numbers, "
                f"{abridged(found)}. Give one name for each."
            )
        names = list(found if self.names is None else self.names)
        counts = Counter(names)
        if unknown := [name for name in self.gaps.by_column if not counts[name]]:
            raise FileFormatError(
                f"there is no column of numbers named {unknown[0]!r}. Key missing= by {abridged(names)}."
            )
        wanted = names if self.columns is None else self.columns
        for name in wanted:
            if not counts[name]:
                raise FileFormatError(
                    f"there is no column of numbers named {name!r}. Choose columns= from {abridged(names)}."
                )
            if counts[name] > 1:
                where = [position + 1 for position, other in enumerate(names) if other == name]
                raise FileFormatError(
                    f"the columns of numbers {where} are all named {name!r}. Tell them apart with names=."
                )
        positions = {name: position for position, name in enumerate(names)}
        return {name: positions[name] for name in wanted}


def abridged(names: Iterable[Hashable]) -> str:
    listed = list(names)
    return str(listed) if len(listed) <= 20 else f"{str(listed[:20])[:-1]}, ...]"


def column_index(names: Iterable[Hashable]) -> pd.Index:
    # A tuple is one name, as in a Pyomo index.
    return pd.Index(list(names), tupleize_cols=False)


def labelled(frame: pd.DataFrame, labels: list[tuple[Hashable, Any]]) -> pd.DataFrame:
    """The frame with an index that keeps the `labels` out of the random entries."""
    if len(labels) == 1:
        frame.index = pd.Index(labels[0][1], name=labels[0][0])
    elif labels:
        frame.index = pd.MultiIndex.from_arrays([c for _, c in labels], names=[name for name, _ in labels])
    return frame
