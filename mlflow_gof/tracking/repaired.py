"""Log a repaired or adapted model so that it serves from its own artifacts."""

from __future__ import annotations

import hashlib
import shutil
import tempfile
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from mlflow.models import Model, ModelSignature, infer_signature, validate_schema
from mlflow.types import ColSpec, DataType, ParamSchema, ParamSpec, Schema
from mlflow.types.schema import AnyType

from ..errors import GofError, TrialError
from ..holdout.prediction import Prediction
from ..mlflow_internals import validating_like, without_announcements
from ..models.answers import Answer
from ..models.column_types import for_signature
from ..models.levels import Levels, has_private_levels
from ..models.loading import holding_models
from ..models.params import LearnedParams
from ..models.repaired import (
    FORMAT_VERSION,
    ORIGINAL,
    RECIPE,
    EncodedCorrection,
    Recipe,
    save_parts,
)
from ..models.routes import named_specs, record_spec
from .absence import unless_absent
from .bundle import source_files
from .environment import admits, take_over_environment
from .output_kinds import ANSWERS_LIKE, output_kind
from .results import HAS_LOGGED_MODELS
from .runs import without_logging_hints
from .series import digest
from .sources import ModelSource, versions_of
from .trial import try_out

DATA = "repair"  # the folder of a corrected model that holds the original and the correction
_ATTEMPT = "gof.attempt"
_RECODED_ROWS = 200  # on which the original is tried with other codes; a cap on cost
_DECLARATIONS = ("inference", "resources", "auth_policy", "env_vars")  # to a serving system
_ANSWERED_ROWS = 500  # on which the original shows its form; a cap on cost
_ANY_TYPE_SINCE = "2.19"  # an older MLflow cannot read a signature with the type "any"
_NEEDED = ("mlflow", "numpy", "pandas", "scipy", "scikit-learn")


def log_repaired(
    source: ModelSource,
    recipe: Recipe,
    table: pd.DataFrame,
    prediction: Prediction,
    registered_model_name: str | None,
    metadata: dict[str, Any],
    more_parts: dict[str, Any] | None = None,
    as_original: bool = False,
    attempt: str = "",
) -> ModelSource:
    """Save the corrected model, try it on some of the table's rows, and only then log it.

    ``prediction`` is the original's. ``more_parts`` are stored beside the recipe, by name.
    The model answers ``as_original`` does, or else with a table of probabilities.
    ``attempt`` is a digest of the job's inputs. If a job with the same one failed after it had
    registered its version, that version is returned, and no other is made.
    """
    metadata = {**metadata, _ATTEMPT: digest(attempt, source.metadata.model_uuid, as_original)}
    if registered_model_name and (
        left := _left_unfinished(registered_model_name, metadata[_ATTEMPT])
    ):
        return left
    categories = _storable_levels(source, recipe, table, prediction)
    recipe = replace(recipe, optional_columns=_optional_columns(source), categories=categories)
    if as_original:
        recipe = replace(recipe, answer=_answer_of(source, table, prediction))
        metadata = {**metadata, ANSWERS_LIKE: output_kind(source.metadata)}
    with tempfile.TemporaryDirectory() as scratch, without_announcements(), without_logging_hints():
        folder = Path(scratch, "model")
        saved = _save(source, recipe, table, {RECIPE: recipe, **(more_parts or {})}, folder)
        try_out(folder, saved.get_input_schema(), source, recipe, table, prediction)

        def save_model(path: str, mlflow_model: Model) -> None:
            shutil.move(folder, path)
            for name in ("flavors", "signature", "model_size_bytes"):
                setattr(mlflow_model, name, getattr(saved, name))
            for name in _DECLARATIONS:
                if (declared := getattr(source.metadata, name, None)) is not None:
                    setattr(mlflow_model, name, declared)
            mlflow_model.save(str(Path(path, "MLmodel")))

        name = {"artifact_path": None, "name" if HAS_LOGGED_MODELS else "artifact_path": "repaired"}
        logged = Model.log(
            **name,
            flavor=SimpleNamespace(__name__="mlflow.pyfunc", save_model=save_model),
            metadata={
                "gof.format_version": FORMAT_VERSION,
                "gof.source_uri": source.uri,
                **metadata,
            },
            registered_model_name=registered_model_name,
        )
    if (number := logged.registered_model_version) is None:
        return ModelSource(logged.model_uri)
    return ModelSource(None, registered_model_name, str(number))


def _left_unfinished(name: str, attempt: str) -> ModelSource | None:
    """Return the latest version if this attempt registered it, in a run that did not finish."""
    for version in versions_of(name)[-1:]:
        with suppress(GofError), unless_absent():  # its files or its run may be gone
            if (version.metadata.metadata or {}).get(_ATTEMPT) == attempt:
                is_finished = mlflow.get_run(version.metadata.run_id).info.status == "FINISHED"
                return None if is_finished else version
    return None


def _answer_of(source: ModelSource, table: pd.DataFrame, prediction: Prediction) -> Answer:
    """Return the form of the original's answers, from rows that span its probabilities."""
    covered = np.flatnonzero(prediction.is_covered)
    proba = prediction.proba[covered]
    ordered = covered[np.lexsort([proba.max(axis=1), proba.argmax(axis=1)])]
    spread = ordered[np.linspace(0, len(ordered) - 1, _ANSWERED_ROWS).astype(int)]
    chosen = np.unique(np.r_[spread, covered[proba.argmax(axis=0)[:_ANSWERED_ROWS]]])
    assert source.model is not None
    answer = None
    with holding_models(), suppress(Exception):  # the model's own code may raise anything
        caller = source.model.caller(prediction.options, prediction.output.origin)
        output = caller.served(table.iloc[chosen][prediction.columns])
        answer = Answer.like(output, prediction.proba[chosen], prediction.reading.classes)
    if answer is None:
        raise TrialError(
            f"A correction cannot answer as {source.label} does, since its predict returns "
            "neither its probabilities nor its likeliest label, as with a threshold of its "
            'own. Pass returns="probabilities", and update its callers or use another name.'
        )
    return answer


def _storable_levels(
    source: ModelSource, recipe: Recipe, table: pd.DataFrame, prediction: Prediction
) -> dict[Any, Levels]:
    """Return the categorical inputs' levels, with no identifier and no rare level among them.

    Such a column keeps no levels if the original goes by their names, and else their digests.
    """
    private = [name for name in recipe.categories if has_private_levels(table[name])]
    if not private:
        return recipe.categories
    rows = table[prediction.columns].iloc[:: 1 + len(table) // _RECODED_ROWS]
    recoded = rows.copy()
    for name in private:
        present = rows[name].cat.remove_unused_categories().cat.categories
        recoded[name] = rows[name].cat.set_categories(present[::-1])
    assert source.model is not None
    goes_by_names = False
    with holding_models(), suppress(GofError):
        caller = source.model.caller(prediction.options, recipe.route)
        before, after = (pd.DataFrame(caller.on_whole(part).values) for part in (rows, recoded))
        goes_by_names = before.equals(after)
    return recipe.categories | {
        name: Levels([]) if goes_by_names else recipe.categories[name].as_digests()
        for name in private
    }


def _save(
    source: ModelSource, recipe: Recipe, table: pd.DataFrame, parts: dict[str, Any], folder: Path
) -> Model:
    """Write the model to ``folder``, with its parent for scratch, and return its description."""
    data, saved = folder.parent / DATA, Model()
    data.mkdir()
    for stem, part in parts.items():
        save_parts(part, data / stem)
    package = _copy_package(folder.parent)
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=f"{package.name}.models.repaired",
        data_path=str(data),
        code_paths=[str(package)],
        mlflow_model=saved,
        pip_requirements=[],
    )
    original = folder / "data" / DATA / ORIGINAL
    download = mlflow.artifacts.download_artifacts(
        source.location, dst_path=f"{folder.parent}/download"
    )
    shutil.copytree(download, original)
    fitted = recipe.correction
    has_trees = isinstance(fitted, EncodedCorrection) and fitted.has_trees
    needed = [*_NEEDED, *(["lightgbm"] if has_trees else [])]
    python = take_over_environment(original, folder, needed)
    saved.flavors["python_function"]["python_version"] = python
    saved.signature = _signature(source, recipe, table, admits(folder, "mlflow", _ANY_TYPE_SINCE))
    saved.model_size_bytes = sum(
        file.stat().st_size for file in folder.rglob("*") if file.is_file()
    )
    saved.save(str(folder / "MLmodel"))
    return saved


def _copy_package(folder: Path) -> Path:
    """Write the modules that a corrected model runs to a package in ``folder``, and return it.

    The package is named for its content, so that it neither hides the installed package nor is
    hidden by it.
    """
    files = source_files("models/repaired.py")
    package = folder / f"gof_repair_{hashlib.sha256(b''.join(files.values())).hexdigest()[:12]}"
    for name, content in files.items():
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).write_bytes(content)
    return package


def _optional_columns(source: ModelSource) -> tuple[str, ...]:
    """Return the inputs that the original's signature does not require."""
    schema = source.metadata.get_input_schema()
    specs = named_specs(schema) or getattr(record_spec(schema), "properties", [])
    return tuple(spec.name for spec in specs if not spec.required)


def _signature(source: ModelSource, recipe: Recipe, table: pd.DataFrame, has_any_type: bool) -> Any:
    """Return the corrected model's signature, whose output is the original's or a table.

    It keeps the original's input types where it has them, so that callers need not change.
    """
    schema = source.metadata.get_input_schema()
    specs = {str(spec.name): spec for spec in named_specs(schema)}
    outputs = Schema([ColSpec("double", str(label)) for label in recipe.reading.classes])
    if recipe.answer is not None:
        outputs = source.metadata.get_output_schema()
    params = _params_schema(source, recipe)
    if (
        schema is None
        and outputs is None
        and params is None
        and recipe.columns == recipe.model_columns
    ):
        return None
    same_inputs = validating_like(
        ModelSignature(schema, outputs, params), source.metadata.signature
    )
    if record_spec(schema) is not None or (not specs and recipe.columns == recipe.model_columns):
        return same_inputs
    columns = {str(name): table[name] for name in recipe.columns}
    inputs = [_accepting(column.rename(name), specs.get(name)) for name, column in columns.items()]
    inputs += [spec for name, spec in specs.items() if name not in columns and not spec.required]
    if not has_any_type:
        # The original's types take all that its callers send. Without them, nothing is enforced.
        inputs = [specs.get(str(spec.name), spec) for spec in inputs]
        is_readable = not any(isinstance(spec.type, AnyType) for spec in inputs)
        if is_readable or outputs or params:
            return ModelSignature(Schema(inputs) if is_readable else None, outputs, params)
        return None
    # Older MLflow, which may be the one that serves, drops the index of a column without a plain
    # type and then aligns it with the others. If none has one, the rows stay together.
    if not all(isinstance(spec.type, DataType) for spec in inputs):
        inputs = [ColSpec(AnyType(), spec.name, spec.required) for spec in inputs]
    return ModelSignature(Schema(inputs), outputs, params)


def _params_schema(source: ModelSource, recipe: Recipe) -> Any:
    """Return the original's parameters, with the values that were learned as their defaults."""
    if (schema := source.metadata.get_params_schema()) is None:
        return None
    stored = LearnedParams.of(source, recipe.output_options["params"]).stored
    return ParamSchema(
        [ParamSpec(p.name, p.dtype, stored.get(p.name, p.default), p.shape) for p in schema.params]
    )


def _accepting(column: pd.Series, original: Any) -> Any:
    """Return a spec that accepts the column, and whatever the ``original`` spec does.

    MLflow infers types that it then refuses for categories, time zones and some gaps.
    """
    frame = column.to_frame()
    with warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")
        (inferred,) = infer_signature(frame).inputs.inputs
        validate_schema(frame, Schema([inferred]))
        if original is not None and original.type != inferred.type:
            validate_schema(for_signature(frame, [original], strictly=True), Schema([original]))
        if inferred.name == column.name:
            return original or inferred
    return ColSpec(AnyType(), str(column.name), original is None or original.required)
