"""What a fitted model recorded about the table that it was trained on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..data.labels import plain
from . import column_types
from .wrappers import all_parts, column_readers, library_of, readers


@dataclass(frozen=True)
class Record:
    """The columns and types that the underlying model, ``raw``, records of its input."""

    raw: Any = None
    columns: list[Any] | None = None  # in order
    n_columns: int | None = None
    reads_text: bool = False
    if_present: tuple[str, ...] = ()  # the names that it knows, whatever its signature asks for

    @classmethod
    def of(cls, raw: Any) -> Record:
        """Collect the record from the outermost parts that read the model's input and have one."""
        parts = list(readers(raw))
        return cls(
            raw,
            next(filter(None, map(_columns, parts)), None),
            next(filter(None, map(_n_columns, parts)), None),
            any(hasattr(part, "build_analyzer") for part in parts),
        )

    def restore(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put back the column types that are on record, which files and databases lose."""
        changed = {
            name: column
            for part, names in column_readers(self.raw)
            for name, column in _restored_by(part, names, table)
        }
        return column_types.with_columns(table, changed)

    def restore_inside(self, table: pd.DataFrame) -> pd.DataFrame:
        """Convert text columns to categories, for a pipeline that hands them on to a booster.

        The booster knows them by name. Raise ``TypeError`` if no booster has categories on record.
        """
        if not any(map(_booster_levels, all_parts(self.raw))):
            raise TypeError("no part of the model has categories on record")
        text = [name for name, kind in table.dtypes.items() if pd.api.types.is_string_dtype(kind)]
        return table.astype(dict.fromkeys(text, "category"))


def classes_of(raw: Any, output: int | None = None) -> list[Any] | None:
    """Return the model's ``classes_``, or ``None``. ``output`` picks one of several outputs."""
    classes = getattr(raw, "classes_", None)
    if classes is not None and any(map(pd.api.types.is_list_like, classes)):
        classes = classes[output] if output is not None and output < len(classes) else None
    return None if classes is None else [plain(label) for label in classes] or None


def _restored_by(
    part: Any, names: list[Any] | None, table: pd.DataFrame
) -> Iterator[tuple[Any, pd.Series]]:
    """Yield each column's name and values, in the type that a booster or an encoder recorded."""
    booster = _booster(part)
    if booster is not None:
        trained_on = _columns(part)
        if trained_on is not None and set(trained_on) <= set(table.columns):
            table = table[trained_on]
        if _n_columns(part) == table.shape[1]:
            restore = _for_xgboost if library_of(booster) == "xgboost" else _for_lightgbm
            yield from restore(booster, table)
        return
    levels, names = getattr(part, "categories_", ()), names or _columns(part) or []
    if len(levels) == len(names):  # an encoder, which may take "1" for an unknown level beside 1
        for name, known in zip(names, levels, strict=True):
            if name in table and not isinstance(table[name].dtype, pd.CategoricalDtype):
                yield name, column_types.like(table[name], pd.Index(known).dropna())


def _for_xgboost(booster: Any, table: pd.DataFrame) -> Iterator[tuple[Any, pd.Series]]:
    """Yield the columns that XGBoost needs as categories or as numbers, converted, by name."""
    kinds, levels = booster.feature_types or [], _booster_levels(booster)
    for j, (name, dtype) in enumerate(table.dtypes.items()):
        if kinds[j : j + 1] != ["c"]:
            if dtype.kind not in "biuf":
                yield name, column_types.numbers(table[name])
        elif levels and levels[j] is not None:
            yield name, column_types.category(table[name], levels[j])
        else:
            yield name, column_types.codes(table[name])


def _for_lightgbm(booster: Any, table: pd.DataFrame) -> Iterator[tuple[Any, pd.Series]]:
    """Yield the columns that LightGBM needs as categories or as numbers, converted, by name.

    It keeps the levels of its category columns in order, but not always which columns those are.
    """
    waiting, settings = list(_booster_levels(booster)), booster.params
    declared = settings.get("categorical_column", settings.get("categorical_feature")) or ()
    has_all_declared = len(declared) == len(waiting) and all(isinstance(j, int) for j in declared)
    for j, (name, dtype) in enumerate(table.dtypes.items()):
        is_plain = dtype.kind in "biuf"
        if has_all_declared:
            is_next = j in declared
        else:
            may_be = bool(waiting) and (not is_plain or j in declared)
            is_next = may_be and column_types.has_levels(table[name], waiting[0])
        if is_next:
            yield name, column_types.category(table[name], waiting.pop(0))
        elif not is_plain:
            yield name, column_types.numbers(table[name])


def _booster(part: Any) -> Any:
    """Return the XGBoost or LightGBM booster that ``part`` is or holds, or ``None``."""
    libraries = {base.__module__.partition(".")[0] for base in type(part).mro()}
    if not libraries & {"xgboost", "lightgbm"}:
        return None
    return part if type(part).__name__ == "Booster" else vars(part).get("_Booster")


def _booster_levels(part: Any) -> list[Any]:
    """Return the levels of the categories that a booster has on record.

    LightGBM has an entry for each category column. XGBoost has one for every column, which is
    ``None`` if that column is no category.
    """
    booster = _booster(part)
    if booster is None or library_of(booster) == "lightgbm":
        return [pd.Index(known) for known in getattr(booster, "pandas_categorical", None) or ()]
    # XGBoost records them since 3.1.
    if not hasattr(booster, "get_categories") or booster.get_categories().empty():
        return []
    recorded = booster.get_categories(export_to_arrow=True).to_arrow()
    return [None if known is None else pd.Index(known.to_pandas()) for _, known in recorded]


def _columns(part: Any) -> list[Any] | None:
    """Return the names of the columns that ``part`` was trained on, or ``None``."""
    for attribute in ("feature_names_in_", "feature_names_", "feature_names", "feature_name"):
        names = getattr(part, attribute, None)
        if names is not None:
            names = list(names() if callable(names) else names)
            # LightGBM and CatBoost invent these for a model that was trained on an array.
            invented = ([f"{stem}{j}" for j in range(len(names))] for stem in ("Column_", ""))
            return None if names in invented else names
    return None


def _n_columns(part: Any) -> int | None:
    for attribute in ("n_features_in_", "num_features", "num_feature"):
        count = getattr(part, attribute, None)
        if count:
            return int(count() if callable(count) else count)
    return None
