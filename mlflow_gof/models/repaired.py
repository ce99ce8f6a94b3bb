"""A repaired or adapted model as MLflow loads it: the original, and a correction.

The correction is stored without pickle. Each repaired model carries a copy of the modules that it
runs, under a name of its own, so it keeps running the code that wrote it, whatever is or is not
installed.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import mlflow
import numpy as np
import pandas as pd

from ..adaptation.correction import OnlineCorrection, Term
from ..config import Options, json_value
from ..data.frames import CELL_SHAPE, require_columns
from ..distinguishers.residual.correction import Correction, SecondLearner
from ..distinguishers.residual.design import Design, Narrowing
from ..distinguishers.residual.effects import Effects
from ..distinguishers.residual.network import Network
from ..distinguishers.residual.surface import Surface
from ..distinguishers.residual.trees import Trees
from ..distinguishers.scaling import Scaler
from ..features.columns import Column
from ..features.dates import DateFormat
from ..features.encoding import Encoder
from ..features.tokens import Vocabulary
from ..outputs.output import Output
from ..outputs.reading import Reading
from .answers import Answer, Part
from .caller import Caller
from .levels import Levels
from .params import LearnedParams
from .routes import predict_route, record_spec

FORMAT_VERSION = 1
ORIGINAL, RECIPE = "original", "correction"


@dataclass(frozen=True)
class EncodedCorrection:
    """What ``repair`` fits, with the encoding of its features and the references that it uses."""

    encoder: Encoder
    correction: Correction
    smoothed: Correction | None = None
    second_learner: SecondLearner | None = None

    @property
    def has_trees(self) -> bool:
        """Return whether the correction or its second learner has a stage of trees."""
        fits = [self.correction, *([self.second_learner.fit] if self.second_learner else [])]
        return any(isinstance(stage, Trees) for fit in fits for _, stage in fit.flexible)

    def corrected(self, table: pd.DataFrame, proba: np.ndarray) -> np.ndarray:
        """Return the corrected probabilities, which like ``proba`` have shape (rows, classes)."""
        features, references = self.encoder(table), []
        if self.smoothed is not None:
            references.append(self.smoothed.from_features(features, proba.shape[1]))
        if self.second_learner is not None:
            references.append(self.second_learner.log_proba(table, proba.shape[1]))
        return np.exp(self.correction.log_proba(features, proba, references))


@dataclass(frozen=True)
class Recipe:
    """Everything that turns the original's output into corrected probabilities."""

    model_columns: list[Any]
    categories: dict[Any, Levels]  # of model columns; a signature would strip that dtype
    feature_columns: list[Any]
    output_options: dict[str, Any]
    route: str
    output_names: list[Any] | None
    output_width: int
    reading: Reading
    correction: EncodedCorrection | OnlineCorrection
    cell_shape: tuple[int, ...] = ()
    # The original does not name its inputs, so it is handed whatever columns the caller passes.
    takes_any_columns: bool = False
    # Inputs that a request may leave out. To the correction, they are then missing values.
    optional_columns: tuple[Any, ...] = ()
    answer: Answer | None = None  # without one, it returns a table of probabilities

    @property
    def columns(self) -> list[Any]:
        """Return the columns that the original or the correction reads, each once."""
        return list(dict.fromkeys([*self.model_columns, *self.feature_columns]))

    def probabilities(self, output: Output) -> np.ndarray:
        """Return the original's probabilities, given its output."""
        return self.reading.probabilities(output.arranged(self.output_names, self.output_width))


class RepairedModel:
    """The implementation behind the pyfunc: it calls the original, and corrects its output."""

    def __init__(self, original: Any, recipe: Recipe) -> None:
        self.original, self.recipe = original, recipe
        self.params = LearnedParams.of(original, recipe.output_options["params"])
        self.caller = self._caller_with({})

    def predict(self, data: Any, params: Any = None) -> Any:
        """Return the corrected probabilities, in the original's form if the recipe has that."""
        proba = self.corrected_table(data, params)
        return proba if self.recipe.answer is None else self.recipe.answer.of(proba)

    def get_raw_model(self) -> RepairedModel | None:
        """Let a job reach the probabilities, if ``predict`` does not return them as a table."""
        return None if self.recipe.answer is None else self

    def corrected_table(self, data: Any, params: Any = None) -> pd.DataFrame:
        """Return the corrected probabilities, with a column for each class."""
        recipe = self.recipe
        table = _as_table(data, recipe.columns)
        table.attrs[CELL_SHAPE] = recipe.cell_shape
        needed = recipe.feature_columns if recipe.takes_any_columns else recipe.columns
        needed = [name for name in needed if name not in recipe.optional_columns]
        require_columns(list(table.columns), needed, "the repaired model's input")
        proba = self._original_proba(self._original_input(data, table), params or {})
        features = table.reindex(columns=recipe.feature_columns)
        corrected = recipe.correction.corrected(features, proba)
        return pd.DataFrame(corrected, table.index, [str(c) for c in recipe.reading.classes])

    def _original_proba(self, inputs: pd.DataFrame, params: dict[str, Any]) -> np.ndarray:
        """Call the original, and refuse ``params`` under which the correction does not hold."""
        secrets, changed = self.params.split(params)

        def proba_with(more: dict[str, Any]) -> np.ndarray:
            caller = self._caller_with(more) if more else self.caller
            # A method that does not take these parameters does not depend on them.
            return self.recipe.probabilities(
                (caller if caller.choice else self.caller).on_whole(inputs)
            )

        proba = proba_with(secrets)
        if changed and not np.allclose(proba, proba_with(secrets | changed), equal_nan=True):
            raise self.params.refusal(list(changed))
        return proba

    def _caller_with(self, more: dict[str, Any]) -> Caller:
        options = {**self.recipe.output_options, "params": {**self.params.stored, **more} or None}
        return Caller.of(self.original, Options(**options), self.recipe.route)

    def _original_input(self, data: Any, table: pd.DataFrame) -> pd.DataFrame:
        """Return the request as the original takes it. ``table`` is ``data`` as a frame."""
        recipe = self.recipe
        takes_records = record_spec(self.caller.schema) is not None
        if takes_records and recipe.route in map(predict_route, ("table", "records")):
            # Records go on untouched, since a table would fill in the fields that some leave out.
            # To MLflow, a table whose one column is 0 holds a record in each row.
            return pd.DataFrame({0: data}) if isinstance(data, list) else table
        if not recipe.takes_any_columns:
            taken = dict.fromkeys([*recipe.model_columns, *recipe.optional_columns])
            table = table[[name for name in taken if name in table]]
        dtypes = {
            name: levels.dtype_for(table[name])
            for name, levels in recipe.categories.items()
            if name in table
        }
        return table.astype(dtypes) if dtypes else table


def _as_table(data: Any, columns: list[Any]) -> pd.DataFrame:
    """Convert a request to a frame that has the names in ``columns``.

    It may be in any form that the original takes: a frame, a list of texts or of records, an array,
    or a dictionary of arrays.
    """
    if isinstance(data, dict):
        data = pd.DataFrame({k: v if np.ndim(v) == 1 else list(v) for k, v in data.items()})
    elif isinstance(data, list) and data and _is_record(data[0]):
        data = pd.DataFrame([dict(record) for record in data])
    if not isinstance(data, pd.DataFrame):
        array = np.asarray(data, dtype=object if isinstance(data, list) else None)
        flat = array.reshape(len(array), -1)
        is_nested = len(columns) == 1 < flat.shape[1]
        data = pd.DataFrame({0: list(np.asarray(data))} if is_nested else flat).infer_objects()
    if list(data.columns) == list(range(len(columns))) and not set(columns) <= set(data.columns):
        return data.set_axis(columns, axis=1)
    return data.rename(columns={str(name): name for name in columns})  # a signature's are text


def _is_record(value: Any) -> bool:
    """Return whether the value is a dictionary, or a model of pydantic 2 or 1."""
    return isinstance(value, dict) or hasattr(value, "model_dump") or hasattr(value, "__fields__")


def _load_pyfunc(data_path: str) -> RepairedModel:
    """Load the original and its recipe. This is MLflow's entry point for a ``loader_module``."""
    original = mlflow.pyfunc.load_model(str(Path(data_path, ORIGINAL)))
    return RepairedModel(original, load_parts(Path(data_path, RECIPE)))


# The only classes that a stored recipe may instantiate. Their names and fields are stored.
_PARTS = (
    Recipe,
    Answer,
    Part,
    Levels,
    EncodedCorrection,
    OnlineCorrection,
    Term,
    Reading,
    Encoder,
    Column,
    DateFormat,
    Vocabulary,
    Correction,
    SecondLearner,
    Design,
    Narrowing,
    Scaler,
    Effects,
    Surface,
    Trees,
    Network,
)


def save_parts(value: Any, path: Path) -> None:
    """Store dataclasses as JSON and their arrays as npz, in two files with the stem of ``path``."""
    arrays: dict[str, Any] = {}
    stored = {"format_version": FORMAT_VERSION, "recipe": _encode(value, arrays)}
    path.with_suffix(".json").write_text(json.dumps(stored))
    np.savez_compressed(path.with_suffix(".npz"), **arrays)


def load_parts(path: Path, more: Mapping[str, Any] | None = None) -> Any:
    """Return what ``save_parts`` stored. ``more`` builds further kinds of part, by their names."""
    parts = {**{part.__name__: part for part in _PARTS}, **(more or {})}
    stored = json.loads(path.with_suffix(".json").read_text())
    with np.load(path.with_suffix(".npz"), allow_pickle=False) as arrays:
        return _decode(stored["recipe"], arrays, parts)


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """Return ``value`` as JSON values tagged with their types, and add its arrays to ``arrays``."""
    if is_dataclass(value):
        parts = {f.name: _encode(getattr(value, f.name), arrays) for f in fields(value)}
        return {type(value).__name__: parts}
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"dict": [_encode(item, arrays) for item in value.items()]}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_encode(item, arrays) for item in value]}
    return json_value(value)


def _decode(stored: Any, arrays: Any, parts: Mapping[str, Any]) -> Any:
    """Rebuild what ``_encode`` returned, instantiating only the classes in ``parts``."""
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    if kind == "array":
        return arrays[content]
    containers: dict[str, Any] = {"dict": dict, "list": list, "tuple": tuple}
    if kind in containers:
        return containers[kind](_decode(item, arrays, parts) for item in content)
    return parts[kind](**{name: _decode(item, arrays, parts) for name, item in content.items()})
