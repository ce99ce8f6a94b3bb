"""Signs that a holdout is not what the test assumes. Each function yields warnings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..data.frames import as_frame
from ..data.labels import locate
from ..errors import examples
from ..features.encoding import Features


def about_dropped_rows(count: int) -> Iterator[str]:
    if count:
        yield f"{count:,} rows with a missing or unknown label, or no prediction, were left out."


def about_lacking_classes(own: list[Any], classes: list[Any]) -> Iterator[str]:
    lacking = [label for label, k in zip(classes, locate(classes, own), strict=True) if k < 0]
    if lacking:
        yield f"The model lacks the classes {examples(lacking)}, so it gives them probability 0."


def about_dates(features: Features) -> Iterator[str]:
    for column in features.encoder.others if features.encoder else ():
        if column.dates is not None and column.dates.is_ambiguous:
            name = as_frame(features.source).columns[column.position]
            yield (
                f"The dates in {name!r} do not show which part is the day, and were read as "
                f"{column.pattern}. Write them as 2025-01-31 to be sure."
            )
