"""Leave out what is certainly a leak, and withhold a fail that rests on suspicious columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...config import Options
from ...errors import GofError, examples
from ...features.identifiers import is_identifier
from ...stats.formatting import percent
from ...stats.weights import Weights, among_kept_rows
from ..aligned import TOP_LABEL_COLUMN
from ..cases import Cases
from ..holdout import Holdout
from ..leads import leads
from ..violations import LEAK, Violation
from .alone import is_copy, leaking_columns, shares_outcomes
from .compared import compared_columns

GIVES_LABEL_AWAY = "gives the label away"
FIXES_THE_LABEL = "its rows share one outcome"
_HOLDS_THE_DRAW = "holds the model's sampled label"
_MAX_COPY_COLUMNS = 500  # a cap on cost: wider tables are pixels or embeddings
# The share of the log loss that suspects must save. In simulations, a missed honest slope of 3 on
# a standard normal column saves 0.47, and both of a game's final scores over 0.6.
_SUSPICIOUS_SHARE = 0.5
# On fewer rows than the first, the distinguisher is too cautious to learn most of a real leak, and
# a regression measures the share. On fewer than the second, nothing can.
FEW_ROWS = 200
_TOO_FEW_ROWS = 60
_ASK = "Name a column in include if it is known when the model predicts, and otherwise in exclude."


def without_leaks(
    holdout: Holdout,
    cases: Cases,
    labels: np.ndarray,
    proba: np.ndarray,
    options: Options,
) -> Holdout:
    """Return the holdout without the suspects that give the label away, and with warnings.

    ``holdout``, ``cases``, ``labels`` and ``proba`` have the same rows. The last two are by class,
    even if ranks are tested.
    """
    table, selection = holdout.features.source, holdout.selection
    if not isinstance(table, pd.DataFrame):
        return holdout
    if cases.weights is not None and selection.suspects:
        weights = Weights.of(cases.weights, labels, proba.shape[1])
        proba = among_kept_rows(proba, weights.by_class)
    reasons = {
        name: FIXES_THE_LABEL if shares_outcomes(column, labels, proba) else GIVES_LABEL_AWAY
        for name, column in _found_by(leaking_columns, holdout, labels, proba).items()
    }
    if leaked := [name for name in reasons if name in (options.segments or ())]:
        raise GofError(
            f"segments has {examples(leaked)}, which gives the label away, so even a correct model "
            "would fail there. Remove it, or name it in include if it is known before the outcome."
        )
    if holdout.proba is None:
        reasons |= dict.fromkeys(_copies(table, holdout.synthetic), _HOLDS_THE_DRAW)
    suspects = tuple(name for name in selection.suspects if name not in (options.segments or ()))
    holdout = replace(holdout, selection=replace(selection, suspects=suspects))
    holdout = _leaving_out(reasons, holdout, cases)
    compared = _found_by(compared_columns, holdout, labels, proba)
    holdout = _leaving_out(dict.fromkeys(compared, GIVES_LABEL_AWAY), holdout, cases)
    return holdout.with_warnings(_warnings(holdout, labels))


def with_leads(holdout: Holdout, others: pd.DataFrame) -> Holdout:
    """Record which of the ``others``, columns that are not tested, would explain the errors.

    One that restates the label or names the rows is no lead.
    """
    others = others.loc[:, ~others.columns.duplicated()]
    holdout = replace(holdout, selection=replace(holdout.selection, outside=tuple(others.columns)))
    if not (found := leads(holdout, others)):
        return holdout
    table, proba = others[found], holdout.as_sampled().distribution()
    leaks = {
        found[j]: GIVES_LABEL_AWAY
        for search in (leaking_columns, compared_columns)
        for j in search(table, range(len(found)), holdout.labels, proba, holdout.units.groups)
    }
    kept = tuple(name for name in found if name not in leaks and not is_identifier(table[name]))
    selection = holdout.selection.without(leaks)
    selection = replace(selection, leads=kept, leaks=(*selection.leaks, *leaks))
    return replace(holdout, selection=selection)


def may_be_leak(saved_share: float, n_rows: float) -> bool:
    """Return whether suspects that save this share of the held-out log loss are suspicious.

    On very few rows they always are, since the share cannot be measured.
    """
    return saved_share > _SUSPICIOUS_SHARE or n_rows < _TOO_FEW_ROWS


def suspected_leak(columns: Sequence[Any], saved_share: float) -> Violation:
    """Return the violation for ``columns`` that ``may_be_leak`` has found suspicious."""
    why = "these rows are too few to tell"
    if saved_share > _SUSPICIOUS_SHARE:
        why = f"such columns save {percent(saved_share)} of the log loss, which few honest ones do"
    return Violation(
        LEAK,
        f"{examples(columns, 6)} may be recorded after the outcome: {why}.",
        _ASK,
    )


def unused_columns(columns: Sequence[Any]) -> Violation:
    """Return the violation for a misfit that needs ``columns`` which the scores seem not to use."""
    return Violation(
        LEAK,
        f"The misfit depends on {examples(columns, 6)}, which the scores show no sign of using, "
        "and which may be recorded after the outcome.",
        _ASK,
    )


def _found_by(
    search: Callable[..., list[int]], holdout: Holdout, labels: np.ndarray, proba: np.ndarray
) -> dict[Any, pd.Series]:
    """Return the suspects that ``search`` finds, by name, unless the model reacts to them."""
    table, suspects = holdout.features.source, set(holdout.selection.suspects)
    positions = [j for j, name in enumerate(table.columns) if name in suspects]
    leaks = table.iloc[:, search(table, positions, labels, proba, holdout.units.groups)]
    return {name: column for name, column in leaks.items() if not holdout.selection.is_taken(name)}


def _leaving_out(reasons: dict[Any, str], holdout: Holdout, cases: Cases) -> Holdout:
    """Return the holdout without the columns in ``reasons``, which are recorded as leaks."""
    if not reasons:
        return holdout
    holdout = holdout.without_columns(list(reasons), cases.is_plain)
    selection = holdout.selection.without(reasons)
    return replace(holdout, selection=replace(selection, leaks=(*selection.leaks, *reasons)))


def _warnings(holdout: Holdout, labels: np.ndarray) -> Iterator[str]:
    """Yield warnings about columns that were left out, and about trusted copies of the label."""
    for name, reason in holdout.selection.left_out.items():
        unused = f"{examples([name])} {reason}, so it was not used as a feature."
        if reason == GIVES_LABEL_AWAY:
            yield f"{unused} If it is known before the outcome, name it in include."
        elif reason == _HOLDS_THE_DRAW:
            yield unused
    table = holdout.features.source.drop(columns=TOP_LABEL_COLUMN, errors="ignore")
    if copies := _copies(table, labels):
        yield (
            f"{examples(copies)} is a copy of the label. It was kept, since the model takes it or "
            "you named it."
        )


def _copies(table: pd.DataFrame, labels: np.ndarray) -> list[Any]:
    """Return the columns that are ``labels`` under other names. A very wide table is skipped."""
    if table.shape[1] > _MAX_COPY_COLUMNS:
        return []
    return [name for name, column in table.items() if is_copy(column, labels)]
