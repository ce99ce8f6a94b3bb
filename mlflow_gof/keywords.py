"""Types of the public calls' keywords, for editors and mypy. A test holds them to ``Options``."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np


class Shaped(Protocol):
    """An array, a tensor, a sparse matrix, or a series or frame of any library."""

    @property
    def shape(self) -> Any: ...


class Learner(Protocol):
    """A scikit-learn estimator, or a ``Distinguisher``."""

    def fit(self, *args: Any, **kwargs: Any) -> Any: ...


class Splitter(Protocol):
    """A cross-validator of scikit-learn."""

    def get_n_splits(self, *args: Any, **kwargs: Any) -> Any: ...


class Predicts(Protocol):
    """A loaded pyfunc."""

    def predict(self, *args: Any, **kwargs: Any) -> Any: ...


class Dataset(Protocol):
    """An ``mlflow.data`` dataset."""

    @property
    def digest(self) -> Any: ...


class Plan(Protocol):
    """A Spark DataFrame, or a lazy one of polars."""

    def collect(self) -> Any: ...


Label: TypeAlias = Hashable
Column: TypeAlias = str | int | np.integer
Columns: TypeAlias = Column | Collection[Column]
Classes: TypeAlias = Collection[Label]
PerRow: TypeAlias = Shaped | Collection[Any]
TableLike: TypeAlias = Shaped | Collection[Any] | Mapping[Any, Any]
DataLike: TypeAlias = Shaped | Dataset | Plan
ModelLike: TypeAlias = str | os.PathLike[str] | Predicts | Learner | Callable[[Any], Any]
References: TypeAlias = ModelLike | Column | TableLike
DistinguisherLike: TypeAlias = Literal["auto", "logistic", "lasso", "xgboost", "lightgbm"] | Learner


class InputOptions(TypedDict, total=False):
    """The options that no call spells out in its signature."""

    odds_factor: float | None
    time: Column | PerRow | bool | None
    sample_weights: Column | PerRow | None
    trials: Column | PerRow | None
    segments: Columns | None
    features: Columns | None
    include: Columns | None
    exclude: Columns | None
    model_inputs_only: bool
    references: References | None
    training_data: DataLike | tuple[TableLike, PerRow] | None
    cv: Column | PerRow | Splitter | None
    params: Mapping[str, Any] | None
    output: Literal["auto", "probabilities", "logits", "logprobs", "labels", "sampled", "top_label"]
    predictions: Column | None
    probability_columns: Columns | None
    label_list: Classes | None
    pos_label: Label | None
    drop_bad_labels: bool
    env_manager: Literal["local", "uv", "virtualenv", "conda"]
    batch_size: int
    n_jobs: int
    report: bool
    metric_prefix: str


class GateOptions(InputOptions, total=False):
    """Every option but ``delta``."""

    distinguisher: DistinguisherLike
    alpha: float
    n_folds: int
    fold_correction: bool
    seed: int
    groups: Column | PerRow | None
    classes: Classes | None


class AllOptions(GateOptions, total=False):
    """Every option."""

    delta: float | None
