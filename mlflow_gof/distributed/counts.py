"""A large table of counts, as a row for each case.

Past ``_MOST_CASES``, each row's events and non-events are thinned binomially at one rate, which
leaves the event rate unchanged in expectation. The draws invert the binomial distribution function
at a hash of the row, so they do not depend on the partitioning.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import functions as F
from scipy import stats

from ..config import Options
from ..errors import GofError
from ..holdout.counts import thinning_warnings

# The driver's sample holds all of a table this small, and expands it itself.
FEW_ROWS = 1000
# A cost cap on the expanded rows.
_MOST_CASES = 5_000_000


def as_cases(data: Any, targets: str, options: Options) -> tuple[Any, tuple[str, ...]]:
    """Return the table with one trial on each row, and a warning if the cases were thinned.

    A table without ``trials``, or of at most ``FEW_ROWS`` rows, is returned as it is.
    """
    if options.trials is None or data.limit(FEW_ROWS + 1).count() <= FEW_ROWS:
        return data, ()
    columns = {name: F.col("`{}`".format(name.replace("`", "``"))) for name in data.columns}
    events, trials = (columns[name].try_cast("double") for name in (targets, str(options.trials)))
    fits = events.isNull() | (events.between(0, trials) & (events % 1 == 0))
    is_count = F.coalesce((trials >= 0) & (trials % 1 == 0) & fits, F.lit(False))
    n_cases, n_bad = data.agg(F.sum(trials), F.count_if(~is_count)).first()
    if n_bad:
        raise GofError(
            f"{n_bad:,} rows do not count events among trials. Both must be whole numbers, with "
            "targets from 0 up to trials; multiply a rate by its trials."
        )
    share = min(1.0, _MOST_CASES / max(n_cases, 1))

    def thinned(count: Any, purpose: str) -> Any:
        salted = F.xxhash64(F.lit(f"{options.seed} {purpose}"), F.to_json(F.struct("*")))
        draw = (F.pmod(salted, F.lit(2**40)) + 0.5) / 2**40
        return count.cast("int") if share == 1 else _binomial(share)(draw, count)

    known = F.coalesce(events, F.lit(0))
    labels = F.concat(
        F.array_repeat(F.lit(1), thinned(known, "events")),
        F.array_repeat(F.when(events.isNotNull(), 0), thinned(trials - known, "others")),
    )
    columns |= {targets: F.explode(labels), str(options.trials): F.lit(1)}
    cases = data.select(*(column.alias(name) for name, column in columns.items()))
    return cases, tuple(thinning_warnings(n_cases, np.full(2, share)))


def _binomial(share: float) -> Any:
    """Return a UDF that turns uniform draws and totals into binomial counts at this rate."""

    def count(draws, totals):  # type: ignore[no-untyped-def]  # Spark would read the hints
        return pd.Series(np.nan_to_num(stats.binom.ppf(draws, totals, share)).astype("int32"))

    return F.pandas_udf(count, "int")  # type: ignore[call-overload]
