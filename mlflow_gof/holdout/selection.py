"""Which columns the distinguisher may use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import as_frame, require_columns


def _no_column(name: Any) -> bool:
    """Answer ``False``. It is not a lambda, since Spark pickles the objects that hold it."""
    return False


@dataclass(frozen=True)
class ModelInputs:
    """The columns that a model takes.

    If the model has no ``names`` for them, ``reacts_to`` tries a column on it, at most once.
    It waits to be asked, since a model may be slow or paid for, and few columns are ever in doubt.
    ``relies_on`` tries a column that is constant.
    """

    names: list[Any] | None = None
    reacts_to: Callable[[Any], bool] = _no_column
    relies_on: Callable[[Any], bool] = _no_column


@dataclass(frozen=True)
class Selection:
    """Which columns were left out, and which of the rest may be leaks.

    A column is *trusted* if the model takes it or the user names it. Any other is a *suspect*.
    """

    left_out: dict[Any, str] = field(default_factory=dict)  # with the reason
    unused: tuple[Any, ...] = ()  # kept, although the model is known not to take them
    suspects: tuple[Any, ...] = ()  # kept, although they are not trusted
    outside: tuple[Any, ...] = ()  # not tested, since the model does not take them
    leads: tuple[Any, ...] = ()  # outside the verdict, and they explain the model's errors
    leaks: tuple[Any, ...] = ()  # those of `left_out` that give the label away
    # If the model does not name its inputs, a suspect is trusted once the model reacts to it.
    is_taken: Callable[[Any], bool] = _no_column

    def without(self, more: dict[Any, str]) -> Selection:
        """Return the selection with ``more`` columns left out, each with its reason."""
        unused = tuple(name for name in self.unused if name not in more)
        suspects = tuple(name for name in self.suspects if name not in more)
        return replace(self, left_out=self.left_out | more, unused=unused, suspects=suspects)


def selection_of(
    table: Any, options: Options, model: ModelInputs | None, trusted: list[Any]
) -> Selection:
    """Return the table's selection, in which each column that is not trusted is a suspect.

    The columns in ``trusted`` count as well as those that the model takes or the user names.
    """
    excluded = dict.fromkeys(options.exclude or (), "excluded")
    if not isinstance(table, pd.DataFrame):
        return Selection(excluded)
    taken = set(model.names or ()) if model else set()
    others = tuple(name for name in table.columns if name not in taken)
    trusted = [*trusted, *(options.include or ())]
    suspects = () if options.features is not None else tuple(n for n in others if n not in trusted)
    selection = Selection(excluded, others if taken else (), suspects)
    if model is not None and model.names is None:
        return replace(selection, is_taken=model.reacts_to)
    return selection


def feature_names(columns: list[Any], options: Options, model: ModelInputs | None) -> list[Any]:
    """Return the columns that the options allow, which never include predictions or groups."""
    require_columns(columns, options.exclude or (), "a column to exclude")
    # With a model, the prediction columns are in its output and reserve nothing in the table.
    reserved = {*options.row_columns, *(() if model else options.prediction_names)}
    reserved.update(options.reference_columns)
    names = [name for name in columns if name not in reserved]
    for option in ("features", "include"):
        named = getattr(options, option) or ()
        require_columns(names, named, f"{option} (never labels, predictions or groups)")
    if options.features is not None:
        names = options.features
    elif options.model_inputs_only and model is not None and model.names is not None:
        taken = set(model.names)
        names = [name for name in names if name in taken]
    names = [*names, *(options.include or ())]
    # Without a segment's column, the distinguisher could not see what is wrong there.
    require_columns(columns, options.segments or (), "segments")
    names = list(dict.fromkeys([*names, *(n for n in options.segments or () if n not in reserved)]))
    excluded = set(options.exclude or ())
    return [name for name in names if name not in excluded]


def choose_features(table: Any, options: Options, model: ModelInputs | None) -> Any:
    """Return the table with only the columns that the options allow.

    An array stays one, unless the options refer to its columns by name.
    """
    if not isinstance(table, pd.DataFrame):
        named = [*options.named_features, *(options.exclude or ())]
        if named and all(isinstance(name, int | np.integer) for name in named):
            return table[:, feature_names(list(range(table.shape[1])), options, model)]
        if options.features is None and not (named or options.row_columns or options.segments):
            feature_names([], options, model)
            return table
        table = as_frame(table)
    names = feature_names(list(table.columns), options, model)
    return table if names == list(table.columns) else table[list(dict.fromkeys(names))]
