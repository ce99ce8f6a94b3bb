"""Models for Spark: pyfuncs go to the executors as files, and Spark ML predicts by itself."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mlflow
from pyspark.ml import PipelineModel, Transformer

from ..errors import GofError, describe
from ..tracking.sources import Source, cannot_load
from .shipping import zipped
from .workers import ModelFiles

PROBABILITY = "__gof_probability"
_CARRIED = "__gof_target"


@dataclass(frozen=True)
class SparkModel:
    """At most one of ``local`` and ``pipeline`` is set."""

    local: Any = None  # for the driver
    shippable: Any = None  # for the executors
    pipeline: Any = None
    model_id: str | None = None

    @classmethod
    def load(cls, source: Source) -> SparkModel:
        if isinstance(source.given, Transformer):
            return cls(pipeline=source.given)
        if source.uri is None:
            return cls(source.model, source.model)
        try:
            with tempfile.TemporaryDirectory() as scratch:
                folder = Path(mlflow.artifacts.download_artifacts(source.uri, dst_path=scratch))
                metadata = mlflow.models.Model.load(str(folder))
                model_id = getattr(metadata, "model_id", None)
                if "spark" in metadata.flavors:
                    return cls(pipeline=mlflow.spark.load_model(source.uri), model_id=model_id)
                paths = sorted(path for path in folder.rglob("*") if path.is_file())
                files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
        except Exception as error:
            raise cannot_load(source.uri, error) from error
        return cls(source.model, ModelFiles(zipped(files)), model_id=model_id)


def with_probabilities(pipeline: Any, data: Any, targets: str) -> tuple[Any, list[Any] | None]:
    """The table with a Spark ML classifier's vector, and the classes if the pipeline names them."""
    stages = _stages(pipeline)
    classifiers = [stage for stage in stages if stage.hasParam("probabilityCol")]
    if not classifiers or not classifiers[-1].hasParam("labelCol"):
        raise GofError(
            "This Spark ML model has no classifier with a probability column, and the test needs "
            "probabilities. Use one such as LogisticRegression or GBTClassifier."
        )
    classifier, classes = classifiers[-1], None
    for stage in stages:
        if hasattr(stage, "labelsArray"):  # a StringIndexer orders classes by frequency
            outputs = stage.getOutputCols() if stage.isSet("outputCols") else [stage.getOutputCol()]
            if classifier.getLabelCol() in outputs and targets != classifier.getLabelCol():
                classes = list(stage.labelsArray[outputs.index(classifier.getLabelCol())])
                # With handleInvalid="keep", the model has one more class, for unseen labels.
                classes += ["__unknown"] * (classifier.numClasses - len(classes))
    # The labels are hidden, or an indexer would fail on an unknown one before we can explain.
    hidden = data.withColumnRenamed(targets, _CARRIED)
    try:
        scored = pipeline.transform(hidden)
    except Exception as error:
        raise spark_failure("The model failed while predicting", error) from error
    columns = [scored[f"`{name.replace('`', '``')}`"] for name in hidden.columns]
    probability = scored[classifier.getProbabilityCol()].alias(PROBABILITY)
    return scored.select(*columns, probability).withColumnRenamed(_CARRIED, targets), classes


def spark_failure(what: str, error: Exception) -> GofError:
    """Spark's own words, without the frames of the Java stack."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    words = [
        line for line in lines if not line.startswith(("at ", "...", "File ", "^", "JVM stack"))
    ]
    causes = [line.removeprefix("Caused by: ") for line in words if line.startswith("Caused by: ")]
    text = describe(RuntimeError(" ".join(causes[-1:] or words))).removeprefix("RuntimeError: ")
    return GofError(f"{what}: {text} Check the table, and the packages on the executors.")


def _stages(model: Any) -> list[Any]:
    if isinstance(model, PipelineModel):
        return [inner for stage in model.stages for inner in _stages(stage)]
    return _stages(model.bestModel) if hasattr(model, "bestModel") else [model]
