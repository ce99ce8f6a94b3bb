"""Log a repaired or adapted model so that it serves from its own artifacts."""

from __future__ import annotations

import hashlib
import re
import shutil
import tempfile
import warnings
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import mlflow
import pandas as pd
from mlflow.models import ModelSignature, infer_signature, validate_schema
from mlflow.types import ColSpec, DataType, Schema
from mlflow.types.schema import AnyType

from ..adaptation.correction import OnlineCorrection
from ..config import Options
from ..data.frames import CELL_SHAPE
from ..errors import GofError, examples
from ..holdout.holdout import Holdout
from ..holdout.prediction import Prediction
from ..mlflow_internals import without_announcements
from ..models.repaired import (
    FORMAT_VERSION,
    ORIGINAL,
    RECIPE,
    EncodedCorrection,
    Recipe,
    save_parts,
)
from ..models.routes import named_specs
from .bundle import source_files
from .lineage import sketches
from .results import HAS_LOGGED_MODELS
from .runs import without_logging_hints
from .sources import Source
from .tables import Table

DATA = "repair"  # the folder of a corrected model that holds the original and the correction
_MOST_RECORDED = 6  # tables that a model remembers; a cap on the size of its MLmodel file
_NEEDED = ("numpy", "pandas", "scipy", "scikit-learn")


def require_correctable(source: Source, options: Options, job: str) -> str:
    """Returns the model's URI."""
    if source.uri is None:
        raise GofError(f"{job} copies the model's files, so it needs the URI of a logged model.")
    if options.output == "sampled":
        raise GofError(f"{job} corrects probabilities, and output='sampled' has none.")
    if "spark" in source.metadata.flavors:
        raise GofError(f"{job} wraps a Python model, and cannot wrap a Spark ML one.")
    return source.uri


def rows_to_correct(source: Source, table: Table, options: Options) -> tuple[Prediction, Holdout]:
    """Return the model's prediction and holdout. A Spark table gives only the driver's sample."""
    prepared = table.in_memory(source, options, "corrected")
    prediction, holdout = prepared.prediction, prepared.holdout
    if new := holdout.classes[len(prediction.reading.classes) :]:
        raise GofError(f"A correction cannot add the classes {examples(new)}. Retrain the model.")
    return prediction, holdout


def recipe_of(
    prediction: Prediction,
    table: pd.DataFrame,
    features: list[Any],
    correction: EncodedCorrection | OnlineCorrection,
) -> Recipe:
    known = prediction.inputs.names if prediction.inputs else None
    inputs, output = table[known or prediction.columns], prediction.output
    options = ("output", "predictions", "probability_columns", "params", "classes")
    return Recipe(
        model_columns=list(inputs.columns),
        categories={k: list(c.cat.categories) for k, c in inputs.select_dtypes("category").items()},
        feature_columns=features,
        output_options={name: getattr(prediction.options, name) for name in options},
        route=output.origin,
        output_names=output.names,
        output_width=output.values.shape[1],
        reading=prediction.reading,
        correction=correction,
        cell_shape=table.attrs.get(CELL_SHAPE, ()),
        takes_any_columns=known is None,
    )


def with_these_rows(earlier: dict[str, Any], table: Table, recipe: Recipe) -> dict[str, Any]:
    """A record for ``lineage``, of a model that has now learned from this table too."""
    own = sketches(table.rows, table.whole[table.targets], recipe.model_columns)
    return {**earlier, "tables": [*earlier["tables"], own][-_MOST_RECORDED:]}


def log_repaired(
    source: Source,
    recipe: Recipe,
    table: pd.DataFrame,
    registered_model_name: str | None,
    metadata: dict[str, Any],
    more_parts: dict[str, Any] | None = None,
) -> Any:
    """``more_parts`` are stored beside the recipe, each under its name."""
    with tempfile.TemporaryDirectory() as folder, without_announcements(), without_logging_hints():
        data = Path(folder, DATA)
        original = mlflow.artifacts.download_artifacts(source.uri, dst_path=f"{folder}/download")
        shutil.copytree(original, data / ORIGINAL)
        for stem, part in {RECIPE: recipe, **(more_parts or {})}.items():
            save_parts(part, data / stem)
        package = _copy_package(Path(folder))
        name: dict[str, Any] = {"name" if HAS_LOGGED_MODELS else "artifact_path": "repaired"}
        return mlflow.pyfunc.log_model(
            **name,
            loader_module=f"{package.name}.models.repaired",
            data_path=str(data),
            code_paths=[str(package)],
            signature=_signature(source, recipe, table),
            pip_requirements=_requirements(data / ORIGINAL / "requirements.txt", recipe),
            metadata={
                "gof.format_version": FORMAT_VERSION,
                "gof.source_uri": source.uri,
                **metadata,
            },
            registered_model_name=registered_model_name,
        )


def _copy_package(folder: Path) -> Path:
    """Named for its content, so that it neither hides the installed package nor is hidden by it."""
    files = source_files("models/repaired.py")
    package = folder / f"gof_repair_{hashlib.sha256(b''.join(files.values())).hexdigest()[:12]}"
    for name, content in files.items():
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).write_bytes(content)
    return package


def _signature(source: Source, recipe: Recipe, table: pd.DataFrame) -> ModelSignature:
    """The original's own column types where it has them, so that callers need not change."""
    schema = source.metadata.get_input_schema()
    specs = {str(spec.name): spec for spec in named_specs(schema)}
    outputs: list[Any] = [ColSpec("double", str(label)) for label in recipe.reading.classes]
    if not specs and recipe.columns == recipe.model_columns:
        return ModelSignature(schema, Schema(outputs))
    columns = {str(name): table[name] for name in recipe.columns}
    inputs = [_accepting(column.rename(name), specs.get(name)) for name, column in columns.items()]
    # Older MLflow, which may be the one that serves, drops the index of a column without a plain
    # type and then aligns it with the others. If none has one, the rows stay together.
    if not all(isinstance(spec.type, DataType) for spec in inputs):
        inputs = [ColSpec(AnyType(), spec.name, spec.required) for spec in inputs]
    return ModelSignature(Schema(inputs), Schema(outputs))


def _accepting(column: pd.Series, original: Any) -> Any:
    """MLflow infers types that it then refuses for categories, time zones and some gaps."""
    frame = column.to_frame()
    with warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")
        (inferred,) = infer_signature(frame).inputs.inputs
        validate_schema(frame, Schema([inferred]))
        if inferred.name == column.name:
            return original or inferred
    return ColSpec(AnyType(), str(column.name))


def _requirements(original: Path, recipe: Recipe) -> list[str]:
    """The original's requirements, whose pins win, and what the correction needs besides."""
    fitted = recipe.correction
    has_trees = isinstance(fitted, EncodedCorrection) and fitted.has_trees
    needed = [*_NEEDED, *(["lightgbm"] if has_trees else [])]
    text = original.read_text() if original.exists() else ""
    named = set(re.findall(r"(?m)^[\w.-]+", text.lower().replace("_", "-")))
    # Beside someone else's pins an exact version could conflict, so only the major one is bound.
    ours = [f"{n}<{int(metadata.version(n).split('.')[0]) + 1}" for n in needed if n not in named]
    return [f"-r {original}", *ours] if text else ours
