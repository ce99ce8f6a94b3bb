"""Models for Spark: pyfuncs go to the executors as files, and Spark ML predicts by itself."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mlflow
from pyspark.errors import PySparkException
from pyspark.ml import PipelineModel, Transformer

from ..errors import GofError, describe
from ..holdout.selection import ModelInputs
from ..models.loading import cannot_load
from ..tracking.sources import ModelSource
from .predicting import ModelFiles
from .rows import Rows
from .shipping import zipped

_OURS = "__gof_"


def shippable(source: ModelSource) -> Any:
    """Return a model as the executors get it: its files if it has a URI, and otherwise itself."""
    if source.uri is None:
        return source.model
    try:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(mlflow.artifacts.download_artifacts(source.location, dst_path=scratch))
            paths = sorted(path for path in folder.rglob("*") if path.is_file())
            files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    except Exception as error:
        raise cannot_load(source.uri, error) from error
    return ModelFiles(zipped(files))


@dataclass(frozen=True)
class Pipeline:
    """A Spark ML classifier, alone or as the end of a pipeline."""

    model: Any
    classifier: Any

    @classmethod
    def of(cls, source: ModelSource) -> Pipeline | None:
        """Return the source as a pipeline, or ``None`` if it is not a Spark ML model."""
        model = source.given
        if source.uri is not None and "spark" in source.metadata.flavors:
            try:
                model = mlflow.spark.load_model(source.location)
            except Exception as error:
                raise cannot_load(source.uri, error) from error
        if not isinstance(model, Transformer):
            return None
        classifiers = [stage for stage in _stages(model) if stage.hasParam("probabilityCol")]
        if not classifiers or not classifiers[-1].hasParam("labelCol"):
            raise GofError(
                "This Spark ML model has no classifier with a probability column, and the test "
                "needs probabilities. Use one such as LogisticRegression or GBTClassifier."
            )
        return cls(model, classifiers[-1])

    @property
    def origin(self) -> str:
        return f"the vector of {type(self.classifier).__name__}"

    def add_to(self, rows: Rows, targets: str, column: str) -> Rows:
        """Return the rows with the classifier's probability vector added as ``column``."""
        # The labels are hidden, or an indexer would fail on an unknown one before we can explain.
        shown = {c: name for c, name in rows.names.items() if name != targets}
        names = [shown.get(c, _OURS + c) for c in rows.table.columns]
        try:
            scored = self.model.transform(rows.table.toDF(*names))
        except Exception as error:
            raise spark_failure("The model failed while predicting", error) from error
        names.append(self.classifier.getOrDefault("probabilityCol"))
        kept = scored.select(*(f"`{name.replace('`', '``')}`" for name in names))
        return replace(rows, table=kept.toDF(*rows.table.columns, column))

    def classes(self, targets: str, width: int) -> list[Any] | None:
        """Return the classes in the vector's order, or ``None`` if no stage indexes the label.

        A StringIndexer on the label orders them by frequency.
        """
        label = self.classifier.getOrDefault("labelCol")
        for stage in _stages(self.model):
            outputs = _columns(stage, "outputCol") if hasattr(stage, "labelsArray") else []
            if label in outputs and label != targets:
                classes = list(stage.labelsArray[outputs.index(label)])
                # With handleInvalid="keep", the model has one more class, for unseen labels.
                return classes + ["__unknown"] * (width - len(classes))
        return None

    def inputs(self, columns: list[Any]) -> ModelInputs:
        """Return those of the table's columns that the stages read."""
        stages = _stages(self.model)
        if any(stage.hasParam("statement") or stage.hasParam("formula") for stage in stages):
            return ModelInputs(columns)  # SQL and formulas do not list what they read
        kinds = ("inputCol", "featuresCol", "features_col")
        taken = {name for stage in stages for kind in kinds for name in _columns(stage, kind)}
        return ModelInputs(
            [name for name in columns if name in taken], relies_on=taken.__contains__
        )


def _columns(stage: Any, kind: str) -> list[str]:
    """Return the columns that a stage names in the parameter ``kind``, or in its plural."""
    if stage.hasParam(f"{kind}s") and stage.isSet(f"{kind}s"):
        return list(stage.getOrDefault(f"{kind}s"))
    return [stage.getOrDefault(kind)] if stage.hasParam(kind) and stage.isDefined(kind) else []


def is_spark_error(error: Exception) -> bool:
    return isinstance(error, PySparkException) or type(error).__module__.startswith("py4j")


def spark_failure(what: str, error: Exception) -> GofError:
    """Return an error in Spark's own words, without the frames of the Java stack."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    words = [
        line for line in lines if not line.startswith(("at ", "...", "File ", "^", "JVM stack"))
    ]
    causes = [line.removeprefix("Caused by: ") for line in words if line.startswith("Caused by: ")]
    text = describe(RuntimeError(" ".join(causes[-1:] or words))).removeprefix("RuntimeError: ")
    return GofError(f"{what}: {text} Check the table, and the packages on the executors.")


def _stages(model: Any) -> list[Any]:
    """Return a model's stages, with nested pipelines flattened and a tuner's best model taken."""
    if isinstance(model, PipelineModel):
        return [inner for stage in model.stages for inner in _stages(stage)]
    return _stages(model.bestModel) if hasattr(model, "bestModel") else [model]
