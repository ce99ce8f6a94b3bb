"""Every option, declared once for Python, ``evaluator_config`` and the command line."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .credentials import public_params, public_uri
from .errors import GofError, examples, suggestion
from .keywords import Column, DistinguisherLike, Label, PerRow

DISTINGUISHERS = ("auto", "logistic", "lasso", "xgboost", "lightgbm")
OUTPUTS = ("auto", "probabilities", "logits", "logprobs", "labels", "sampled", "top_label")
ENV_MANAGERS = ("local", "uv", "virtualenv", "conda")
MLFLOW_SPELLINGS = {"label_list": "classes"}


def _option(default: Any, kind: Any, text: str) -> Any:
    """Declare an option with its default and its help text.

    ``kind`` is a type or a tuple of choices; it drives the checks and the command line.
    """
    return field(default=default, metadata={"kind": kind, "help": text})


@dataclass(frozen=True, eq=False)
class Options:
    """The options that every way in shares. ``parse`` builds them from what the user gave."""

    distinguisher: DistinguisherLike = _option(
        "auto", DISTINGUISHERS, "The learner that looks for misfit."
    )
    alpha: float = _option(0.05, float, "False-alarm rate.")
    delta: float | None = _option(None, float, "Misfit to tolerate, as AUC above 1/2.")
    odds_factor: float | None = _option(
        None, float, "The tolerance as an error in the odds, such as 1.5, in place of delta."
    )
    n_folds: int = _option(5, int, "Folds for cross-fitting.")
    fold_correction: bool = _option(True, bool, "Double the cross-fit variance.")
    seed: int = _option(0, int, "Seed of folds, label draws and fits.")
    groups: Column | PerRow | None = _option(
        None, object, "Column that marks rows which belong together."
    )
    time: Column | PerRow | bool | None = _option(
        None,
        object,
        "Column that orders the rows; true for their own order, false for independent rows "
        "[default: a date whose periods differ by more than chance].",
    )
    sample_weights: Column | PerRow | None = _option(
        None, object, "Column of how many rows of the population each row stands for."
    )
    trials: Column | PerRow | None = _option(
        None, object, "Column of each row's number of cases; the targets then count its events."
    )
    segments: list[Column] | None = _option(None, list, "Columns whose values each get a verdict.")
    features: list[Column] | None = _option(
        None, list, "Columns that the test uses [default: the model's inputs, or else all]."
    )
    include: list[Column] | None = _option(
        None, list, "Further columns that are known when the model predicts."
    )
    exclude: list[Column] | None = _option(None, list, "Columns that the test may not use.")
    model_inputs_only: bool = _option(True, bool, "Judge the model on its own inputs.")
    references: dict[str, Any] | None = _option(
        None,
        list,
        "Other models to learn from: URIs, or columns of predictions [default: the job's other "
        "logged models].",
    )
    training_data: Any = _option(
        None, object, "The rows that the model was trained on, with the targets."
    )
    cv: Any = _option(
        None,
        object,
        "Column of each out-of-fold score's fold; or a number of folds, on which copies of a "
        "scikit-learn model are fitted.",
    )
    params: dict[str, Any] | None = _option(None, dict, "The model's inference parameters.")
    output: str = _option("auto", OUTPUTS, "What the model returns.")
    predictions: Column | None = _option(None, object, "The one column that holds the predictions.")
    probability_columns: list[Column] | None = _option(
        None, list, "Columns of probabilities, one per class."
    )
    classes: list[Label] | None = _option(
        None, list, "All classes, in the order of unnamed output columns."
    )
    pos_label: Label | None = _option(
        None, object, "The class that a single probability refers to."
    )
    drop_bad_labels: bool = _option(
        False, bool, "Drop rows with a missing or unknown label, or no prediction."
    )
    env_manager: str = _option("local", ENV_MANAGERS, "What restores the model's own environment.")
    batch_size: int = _option(20_000, int, "Rows per call of the model.")
    n_jobs: int = _option(-1, int, "Fits to run at once; -1 uses every core.")
    report: bool = _option(True, bool, "Make findings, plots and the HTML page.")
    metric_prefix: str = _option("", str, "Prefix of metric and artifact names.")

    @classmethod
    def parse(cls, given: Mapping[str, Any] | None) -> Options:
        """Check and normalise what the user gave. ``None`` stands for an option's default."""
        declared = {f.name: f.metadata["kind"] for f in fields(cls)}
        values: dict[str, Any] = {}
        for spelling, value in (given or {}).items():
            name = MLFLOW_SPELLINGS.get(spelling, spelling)
            name = "sample_weights" if name == "sample_weight" else name  # scikit-learn's spelling
            if name not in declared:
                known = [*declared, *MLFLOW_SPELLINGS]
                raise GofError(
                    f"Unknown gof option {name!r}.{suggestion(name, known)} "
                    f"The options are: {', '.join(sorted(known))}."
                )
            if value is not None:
                if name in values:
                    raise GofError(f"{name} was given twice, under two names. Give one of them.")
                values[name] = _coerce(spelling, value, declared[name])
        options = cls(**values)
        options._check_ranges()
        return options

    def _check_ranges(self) -> None:
        """Raise an error if a value is out of range, or two options contradict each other."""
        rules = {
            "alpha": (0 < self.alpha <= 0.5, "above 0 and at most 0.5, such as 0.05"),
            "delta": (0 <= (self.delta or 0) < 0.5, "at least 0 and below 0.5"),
            "odds_factor": (
                self.odds_factor is None or 1 < self.odds_factor <= 1000,
                "above 1 and at most 1,000, such as 1.5 for odds that are off by 50%",
            ),
            "n_folds": (self.n_folds >= 2, "at least 2"),
            "seed": (self.seed >= 0, "0 or more"),
            "batch_size": (self.batch_size >= 1, "at least 1"),
            "n_jobs": (self.n_jobs >= 1 or self.n_jobs == -1, "at least 1, or -1 for every core"),
            "metric_prefix": (
                re.fullmatch(r"(?!/)(?!.*(\.\.|//|\./))[\w\-. /]{0,100}", self.metric_prefix),
                "at most 100 letters, digits, spaces or _ - . / that form a plain relative name",
            ),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise GofError(f"{name} must be {wanted}; got {getattr(self, name)!r}.")
        if self.delta is not None and self.odds_factor is not None:
            raise GofError("Give the tolerance as delta or as odds_factor, not both.")
        if self.predictions is not None and self.probability_columns is not None:
            raise GofError("Give predictions (one column) or probability_columns, not both.")
        if self.cv is not None and self.training_data is not None:
            raise GofError(
                "With cv, the other folds are the training rows. Leave training_data out."
            )
        for option in ("features", "include"):
            if both := [n for n in self.exclude or () if n in (getattr(self, option) or ())]:
                raise GofError(
                    f"{examples(both)} is in both {option} and exclude. Remove it from one."
                )

    @property
    def named_features(self) -> list[Any]:
        """The columns that the user says are known when the model predicts."""
        return [*(self.features or ()), *(self.include or ())]

    @property
    def has_tolerance(self) -> bool:
        """Whether the user chose a tolerance, so that none is scaled to the rows."""
        return self.delta is not None or self.odds_factor is not None

    @property
    def gives_labels(self) -> bool:
        """Whether the model is said to return labels, and no probabilities."""
        return self.output in ("labels", "sampled")

    @property
    def prediction_names(self) -> list[Any]:
        """The columns, of the table or of the model's output, that were named as predictions."""
        return self.probability_columns or ([] if self.predictions is None else [self.predictions])

    @property
    def reference_columns(self) -> list[Any]:
        """Those of the references that could be names of the table's columns."""
        listed = (r if _are_names(r) else [r] for r in (self.references or {}).values())
        return [name for names in listed for name in names if np.isscalar(name)]

    @property
    def output_number(self) -> int | None:
        """The position that ``predictions`` gives among a model's outputs, if it is a number."""
        return int(str(self.predictions)) if str(self.predictions).isdecimal() else None

    @property
    def row_columns(self) -> list[Any]:
        """The names of the columns of groups, weights, trials and folds, which are no features."""
        given = (self.groups, self.sample_weights, self.trials)
        folds = [self.cv] if isinstance(self.cv, str) else []
        return [*(name for name in given if np.isscalar(name)), *folds]

    @property
    def time_column(self) -> Any:
        """The name of the time column; ``None`` unless ``time`` is a column's name."""
        is_name = np.isscalar(self.time) and not isinstance(self.time, bool)
        return self.time if is_name else None

    @property
    def group_column(self) -> Any:
        """The name of the groups' column; ``None`` if they are absent or given as an array."""
        return self.groups if np.isscalar(self.groups) else None

    def for_a_model(self) -> Options:
        """Return the options without the user's arrays and objects.

        The process that runs a model may be unable to open those.
        """
        plain = replace(self, distinguisher="auto", **self._arrays_as(None)).without_references()
        return replace(plain, references={str(n): n for n in self.reference_columns} or None)

    @property
    def wants_references(self) -> bool:
        """Whether any may be used. An empty ``references`` also rules out those fitted here."""
        return self.references != {}

    def without_references(self) -> Options:
        """Return the options without ``references`` and ``training_data``."""
        return replace(self, references=None, training_data=None)

    def to_dict(self) -> dict[str, Any]:
        """Return the options as JSON values. They hold no array, object or secret."""
        values = {f.name: getattr(self, f.name) for f in fields(self)[1:]}
        values["references"] = None if self.references is None else list(self.references)
        values["params"] = self.params and public_params(json_value(self.params))
        values["training_data"] = None if self.training_data is None else "<table>"
        values = json_value(values | self._arrays_as("<array>"))
        if hasattr(self.cv, "get_n_splits"):
            values["cv"] = type(self.cv).__name__
        is_built_in = isinstance(self.distinguisher, str)
        learner = self.distinguisher if is_built_in else type(self.distinguisher).__name__
        return {"distinguisher": learner, **values}

    def _arrays_as(self, stand_in: Any) -> dict[str, Any]:
        """Map the name of each option that was given as a value per row to ``stand_in``."""
        given = {k: getattr(self, k) for k in ("groups", "time", "sample_weights", "trials", "cv")}
        return {k: stand_in for k, v in given.items() if v is not None and not np.isscalar(v)}


def json_value(value: Any) -> Any:
    """Convert a value to JSON's types, recursively. Any other object becomes its text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(v) for v in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def json_rows(table: Any) -> list[dict[str, Any]]:
    """Convert a pandas table to a dict for each row, with ``None`` for a missing value."""
    return json_value(table.astype(object).where(table.notna(), None).to_dict("records"))


def _coerce(name: str, value: Any, kind: Any) -> Any:
    """Check an option's value against its declared ``kind``, and return it in normal form."""
    if isinstance(kind, tuple):
        is_learner = name == "distinguisher" and not isinstance(value, str)
        if is_learner or (isinstance(value, str) and value in kind):
            return value
        raise GofError(
            f"{name} must be one of {examples(kind)}; got {value!r}.{suggestion(value, kind)}"
        )
    if kind is object:
        return bool(value) if isinstance(value, np.bool_) else value
    if name == "references":
        return _by_name(value)
    if kind is list:
        if isinstance(value, set | frozenset):
            raise GofError(f"{name} needs an order, and a set has none. Pass a list.")
        return [value] if np.isscalar(value) else list(value)
    accepted, wanted = _SCALARS[kind]
    if not isinstance(value, accepted) or (kind is not bool and isinstance(value, bool)):
        raise GofError(f"{name} must be {wanted}; got {value!r}.")
    return kind(value)


def _are_names(reference: Any) -> bool:
    """Return whether a reference is a list of column names."""
    return isinstance(reference, list | tuple) and all(isinstance(c, str) for c in reference)


def _are_several(references: Any) -> bool:
    """Tell a list of references from one reference that is a list with an entry for each row."""
    if not isinstance(references, list | tuple):
        return getattr(references, "ndim", 0) == 3
    first = references[0] if references else None
    if isinstance(first, list | tuple) and not _are_names(first):
        return len(references) < len(first)
    return not isinstance(first, float | np.floating)


def _by_name(references: Any) -> dict[str, Any]:
    """Return one or several references as a dict, with the names that a result gives them."""
    if isinstance(references, Mapping):
        return {public_uri(str(name)): reference for name, reference in references.items()}
    if not _are_several(references):
        references = [references]
    named = {}
    for position, reference in enumerate(references):
        is_column = getattr(reference, "ndim", 1) == 1  # a table's "name" would be its column
        name = getattr(reference, "name", None) if is_column else None
        name = name or getattr(reference, "__qualname__", None)
        if isinstance(reference, str | os.PathLike | Integral):
            name = public_uri(str(reference))
        elif _are_names(reference):
            name = ", ".join(reference)
        elif not isinstance(name, str) or name in named:
            name = f"references[{position}]"
        named[name] = reference
    return named


_SCALARS: dict[type, tuple[Any, str]] = {
    bool: ((bool, np.bool_), "True or False"),
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    str: (str, "text"),
    dict: (Mapping, "a dict of names and values"),
}
