"""The usual calibration figures, from all of a table's rows."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..config import Options
from ..holdout.holdout import Holdout
from ..stats.calibration import Calibration, Pilot, Sums
from ..stats.sampling import stream
from .events import Event
from .fitting import at_most
from .trial import Trial

_PILOT_ROWS = 100_000


def calibration_of(trial: Trial, event: Event, options: Options) -> Calibration | None:
    rows = trial.enriched(trial.sample)
    if rows.proba is None:
        return None
    if rows.n_rows > _PILOT_ROWS:
        rows = at_most(_PILOT_ROWS, rows, np.arange(rows.n_rows), stream(options.seed, "pilot"))
    pilot = Pilot.fit(event.forecasts(rows))
    return pilot.completed(trial.summed(partial(_sums, pilot, event)), event.name, options.alpha)


def _sums(pilot: Pilot, event: Event, rows: Holdout) -> Sums:
    return pilot.sums(event.forecasts(rows))
