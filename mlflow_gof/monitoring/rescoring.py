"""Cases that are scored again in later batches, each time with their one final outcome.

Their luck then recurs, and would pass for a lasting error. To see that without storing an ID, each
batch keeps a count sketch (Charikar, Chen and Farach-Colton, 2002) of its residuals::

    sketch[bucket(id)] += sign(id) * residual

The cosine of two sketches estimates the correlation of the batches' residuals, ID by ID, with a
standard error of ``1 / sqrt(_BUCKETS)``. Customers who return with new outcomes give none.
"""

from __future__ import annotations

import base64
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ..config import Options
from ..errors import examples
from ..features.identifiers import is_identifier
from ..holdout.dependence import shared_errors
from ..holdout.digests import hashes_across
from ..holdout.holdout import Holdout
from ..holdout.violations import DEPENDENT_ROWS, Violation
from ..stats.formatting import shortened

_BUCKETS = 256
_CORRELATED = 0.3  # nearly five standard errors
_FEWEST_TELLING = 8  # effective buckets; with fewer, two large residuals may meet by chance
_LOOK_BACK = 7  # batches, so that a weekly rota shows in daily ones
_MOST_TRIED, _MOST_KEPT, _HEAD = (
    100,
    3,
    2000,
)  # columns, and rows that show an identifier; cost caps


def sketches_of(table: pd.DataFrame, rows: Holdout, options: Options) -> dict[str, str]:
    """Return a sketch for each column of the user's table that may name cases."""
    named = [
        column
        for name, column in table.iloc[:, :_MOST_TRIED].items()
        if is_identifier(column.iloc[:_HEAD])
        or (np.isscalar(options.groups) and name == options.groups)
    ]
    if not named:
        return {}
    sums = {c.name: _sketch(c.iloc[rows.rows], shared_errors(rows)) for c in named[:_MOST_KEPT]}
    return {
        shortened(name): base64.b64encode(np.int8(127 * v / np.abs(v).max()).tobytes()).decode()
        for name, v in sums.items()
        if (v @ v) ** 2 > _FEWEST_TELLING * (v**4).sum()
    }


def violations(new: Mapping[str, str], earlier: Sequence[Mapping[str, str]]) -> Iterator[Violation]:
    """Yield a violation if a column's values carry their errors over from the last batches."""
    for name, text in new.items():
        old = [_unit(batch[name]) for batch in earlier[-_LOOK_BACK:] if name in batch]
        if old and (np.array(old) @ _unit(text)).max() > _CORRELATED:
            yield Violation(
                DEPENDENT_ROWS,
                f"Rows with the same {examples([name])} had the same errors in an earlier batch, "
                "as when a case with one outcome is scored again and again.",
                "Send each case once, with one of its scores, when its outcome is final.",
            )
            return


def _sketch(ids: pd.Series, residuals: np.ndarray) -> np.ndarray:
    hashes = (hashes_across([ids], len(ids)) >> np.uint64(32)).astype(np.intp)
    signs = np.where(hashes // _BUCKETS % 2, 1, -1) * ids.notna().to_numpy()
    return np.bincount(hashes % _BUCKETS, signs * residuals, _BUCKETS)


def _unit(text: str) -> np.ndarray:
    sums = np.frombuffer(base64.b64decode(text), np.int8).astype(float)
    return sums / max(float(np.linalg.norm(sums)), 1.0)
