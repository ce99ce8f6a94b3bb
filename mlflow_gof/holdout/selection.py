"""Which columns the distinguisher may use."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import as_frame, require_columns
from ..errors import GofError, examples
from ..stats.weights import Weights, among_kept_rows
from .leakage.alone import is_copy, leaking_columns, shares_outcomes

GIVES_LABEL_AWAY = "gives the label away"
FIXES_THE_LABEL = "its rows share one outcome"
_HOLDS_THE_DRAW = "holds the model's sampled label"
_MAX_COPY_COLUMNS = 500  # a cap on cost: wider tables are pixels or embeddings


@dataclass(frozen=True)
class ModelInputs:
    """The columns that a model takes. If it does not name them, one can be tried on it."""

    names: list[Any] | None = None
    reacts_to: Callable[[Any], bool] = lambda name: False


@dataclass(frozen=True)
class Selection:
    left_out: dict[Any, str] = field(default_factory=dict)  # with the reason
    unused: tuple[Any, ...] = ()  # kept, although the model is not known to take them
    suspects: tuple[Any, ...] = ()  # kept, although nobody has vouched for them
    has_no_model: bool = False

    def without(self, more: dict[Any, str]) -> Selection:
        unused, suspects = (
            tuple(n for n in ns if n not in more) for ns in (self.unused, self.suspects)
        )
        return replace(self, left_out=self.left_out | more, unused=unused, suspects=suspects)


def feature_names(columns: list[Any], options: Options, model: ModelInputs | None) -> list[Any]:
    """The columns that the options allow. Predictions and groups are never among them."""
    require_columns(columns, options.exclude or (), "a column to exclude")
    # With a model, the prediction columns are in its output and reserve nothing in the table.
    reserved = {*options.row_columns, *(() if model else options.prediction_names)}
    names = [name for name in columns if name not in reserved]
    if options.features is not None:
        require_columns(names, options.features, "features (never labels, predictions or groups)")
        names = list(dict.fromkeys(options.features))
    if options.model_inputs_only:
        if model is None or model.names is None:
            cause = "there is no model" if model is None else "this model does not name them"
            raise GofError(
                f"model_inputs_only needs to know the model's columns, and {cause}. "
                "List them in features=[...] instead."
            )
        taken = set(model.names)
        names = [name for name in names if name in taken]
    # Without a segment's column, the distinguisher could not see what is wrong there.
    require_columns(columns, options.segments or (), "segments")
    names = list(dict.fromkeys([*names, *(n for n in options.segments or () if n not in reserved)]))
    excluded = set(options.exclude or ())
    return [name for name in names if name not in excluded]


def choose_features(table: Any, options: Options, model: ModelInputs | None) -> Any:
    if not isinstance(table, pd.DataFrame):
        named = [*(options.features or ()), *(options.exclude or ())]
        if named and all(isinstance(name, int | np.integer) for name in named):
            return table[:, feature_names(list(range(table.shape[1])), options, model)]
        if options.features is None and not (named or options.row_columns or options.segments):
            feature_names([], options, model)
            return table
        table = as_frame(table)
    names = feature_names(list(table.columns), options, model)
    return table if names == list(table.columns) else table[list(dict.fromkeys(names))]


def without_leaks(
    table: Any,
    labels: np.ndarray,
    proba: np.ndarray,
    options: Options,
    model: ModelInputs | None,
    weights: np.ndarray | None,
    trusted: list[Any],
) -> tuple[Any, Selection]:
    """A column that the model takes, or that the user named, is never left out as a leak."""
    left_out = dict.fromkeys(options.exclude or (), "excluded")
    if not isinstance(table, pd.DataFrame):
        return table, Selection(left_out)
    names, taken = list(table.columns), set(model.names or ()) if model else set()
    cleared = {*taken, *trusted, *(names if options.features is not None else ())}
    suspects = [j for j, name in enumerate(names) if name not in cleared]
    stated = proba
    if weights is not None and suspects:
        stated = among_kept_rows(proba, Weights.of(weights, labels, proba.shape[1]).by_class)
    reasons = {
        j: FIXES_THE_LABEL
        if shares_outcomes(table.iloc[:, j], labels, stated)
        else GIVES_LABEL_AWAY
        for j in leaking_columns(table, suspects, labels, stated)
        if model is None or model.names is not None or not model.reacts_to(names[j])
    }
    if leaked := [names[j] for j in reasons if names[j] in (options.segments or ())]:
        raise GofError(
            f"segments has {examples(leaked)}, which gives the label away, so even a correct model "
            "would fail there. Remove it, or name it in features if it is known before the outcome."
        )
    if options.output == "sampled":
        reasons |= dict.fromkeys(_copies(table, proba.argmax(axis=1)), _HOLDS_THE_DRAW)
    left_out |= {names[j]: reason for j, reason in reasons.items()}
    kept = [j for j in range(len(names)) if j not in reasons]
    unused = [names[j] for j in kept if names[j] not in taken] if model and model.names else []
    unvouched = [names[j] for j in suspects if j not in reasons]
    unvouched = [name for name in unvouched if name not in (options.segments or ())]
    selection = Selection(left_out, tuple(unused), tuple(unvouched))
    return table.iloc[:, kept] if reasons else table, selection


def about_leaks(table: Any, labels: np.ndarray, selection: Selection) -> Iterator[str]:
    for reason, advice in (
        (GIVES_LABEL_AWAY, " If it is known before the outcome, name it in features."),
        (_HOLDS_THE_DRAW, ""),
    ):
        for name in (name for name, why in selection.left_out.items() if why == reason):
            yield f"{examples([name])} {reason}, so it was not used as a feature.{advice}"
    if isinstance(table, pd.DataFrame) and (copies := _copies(table, labels)):
        yield (
            f"{examples(table.columns[copies])} is a copy of the label. It was kept, since the "
            "model takes it or features names it."
        )


def _copies(table: pd.DataFrame, labels: np.ndarray) -> list[int]:
    if table.shape[1] > _MAX_COPY_COLUMNS:
        return []
    return [j for j, (_, column) in enumerate(table.items()) if is_copy(column, labels)]
