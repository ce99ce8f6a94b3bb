"""A series in a few values, which ``status`` can read without going through its batches."""

from __future__ import annotations

import json
import time
from dataclasses import asdict, dataclass, replace

import numpy as np
from mlflow.entities import Run

from .results import set_tags
from .series import Series

_TAG = "gof.monitor.summary"
_DAY = 86_400
# A series is quiet after this many of its longest recent gaps between batches, and two days at
# least. Until a gap of an hour has shown its pace, it has a fortnight.
_GAPS, _SHORTEST_WAIT, _FIRST_WAIT, _HOUR = 2.5, 2 * _DAY, 14 * _DAY, 3600


@dataclass(frozen=True)
class SeriesSummary:
    """Whether a series has alarmed, and when it last had a batch. Times are in seconds."""

    cause: str | None
    is_in_doubt: bool
    last_batch: float
    wait: float  # after which it counts as quiet

    @classmethod
    def of(cls, series: Series, is_in_doubt: bool) -> SeriesSummary:
        times = [batch.time for batch in series.batches[-10:]]
        gap = float(np.diff(times).max(initial=0))
        wait = max(_GAPS * gap, _SHORTEST_WAIT) if gap >= _HOUR else _FIRST_WAIT
        last = max(times, default=series.runs[0].info.start_time / 1000)
        return cls(series.alarm.cause if series.alarm else None, is_in_doubt, last, wait)

    @classmethod
    def in_run(cls, run: Run) -> SeriesSummary:
        """Return the stored summary. Without one, or beside a newer alarm, read the series."""
        stored = _stored(run)
        has_alarmed = any(v for k, v in run.data.metrics.items() if k.endswith("gof_monitor_alarm"))
        if stored is None or (has_alarmed and stored.cause is None):
            return cls.of(Series.in_run(run), False)
        return stored


def store_summary(series: Series, is_in_doubt: bool, has_new_inputs: bool) -> None:
    """Write the summary if it has changed. A batch with no labels is a sign of life too."""
    old, new = _stored(series.runs[0]), SeriesSummary.of(series, is_in_doubt)
    last = time.time() if has_new_inputs else max(new.last_batch, (old or new).last_batch)
    if (new := replace(new, last_batch=last)) != old and series.has_room:
        set_tags(series.run_id, {_TAG: json.dumps(asdict(new))})


def _stored(run: Run) -> SeriesSummary | None:
    text = run.data.tags.get(_TAG)
    return None if text is None else SeriesSummary(**json.loads(text))
