"""Keep a small correction to the serving model up to date with each batch of labels."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Literal

from typing_extensions import Unpack

from ..config import Options
from ..errors import GofError, warn
from ..keywords import AllOptions, Column, DataLike
from ..running import as_a_job
from ..tracking.permissions import require_registering
from ..tracking.retention import remove_old_versions, require_keep
from ..tracking.sources import ModelSource
from .adapt_batch import Adaptation, LabelledBatch
from .adapted_registry import AdaptedRegistry
from .correcting import (
    require_correctable,
    returns_original,
)
from .tables import open_table
from .unused_options import unused_option_warnings


@as_a_job()
def adapt(
    model: str | os.PathLike[str] | ModelSource,
    data: DataLike,
    targets: Column | None = None,
    *,
    registered_model_name: str,
    promote: str | None = None,
    batch_id: str | None = None,
    keep: int | None = None,
    returns: Literal["original", "probabilities"] | None = None,
    **options: Unpack[AllOptions],
) -> Adaptation:
    """Learn from one more batch of labels, and register the model with its updated correction.

    Parameters
    ----------
    model : str
        The URI of the model to correct, such as the champion. A new one restarts the correction.
    data : table, Spark DataFrame or mlflow.data dataset
        Newly labelled rows that the model never saw.
    targets : str
        The column of true labels. A dataset may name it itself.
    registered_model_name : str
        The name for the adapted versions. It must hold no other models.
    promote : str, optional
        An alias of that name to move to the new version. The correction goes on from its holder,
        so moving it back undoes a batch. Without one, it goes on from the latest version.
    batch_id : str, optional
        A batch with the same rows as an earlier one is never learned again. With an ID, such as
        the date, neither is a retry whose rows differ.
    keep : int, optional
        How many of the latest adapted versions to keep. Older ones are deleted, unless they hold
        an alias or a stage, and ``mlflow gc`` then removes their files.
        By default none is deleted.
    returns : str, optional
        What the new model's ``predict`` returns: ``"original"``, the same as the original's, or
        ``"probabilities"``, a table with a column for each class. By default it is as for the
        version that the correction goes on from, and at first the latter.
    **options
        As for :func:`gof_test`. The correction uses the model's own inputs, less those in
        ``exclude``; ``features=[]`` only recalibrates. A later call can take columns out of the
        correction, but cannot add any. An option that is not applied gets a warning.

    Returns
    -------
    Adaptation
        The version to serve, and what became of this batch.

    Raises
    ------
    GofError
        As for :func:`repair`, and if ``registered_model_name`` holds other models.
    LoggingError
        If the work was done, but MLflow did not record it. It holds the result.

    Examples
    --------
    >>> import mlflow, numpy as np, pandas as pd
    >>> from sklearn.linear_model import LogisticRegression
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"x": rng.normal(size=2000)})
    >>> rows = X.assign(y=(rng.logistic(size=2000) < 2 * X["x"]) * 1)
    >>> timid = LogisticRegression(C=0.002).fit(X[:1000], rows["y"][:1000])
    >>> with mlflow.start_run():
    ...     uri = mlflow.sklearn.log_model(
    ...         timid, "model", serialization_format="cloudpickle", pip_requirements=[]
    ...     ).model_uri
    >>> adapt(uri, rows[1000:], "y", registered_model_name="live", promote="serving").model_uri
    'models:/live/1'
    """
    parsed = Options.parse(options)
    returns_original(returns, False)  # a wrong value is refused before any work
    source = ModelSource.resolve(model)
    name = registered_model_name
    require_correctable(source, parsed, "adapt")
    if not isinstance(name, str) or not name or name == source.name:
        raise GofError(
            f"registered_model_name must be a name of its own; got {name!r}. The adapted model "
            "returns a column per class, which the original's users may not expect."
        )
    require_keep(keep)
    require_registering(name)
    registry = AdaptedRegistry.read(name, promote)
    registry.require_logging()
    for message in unused_option_warnings("adapt", parsed):
        warn(message)

    with open_table(data, targets, parsed) as table:
        batch = replace(LabelledBatch.read(source, table, parsed, batch_id), returns=returns)
        outcome = registry.learn(batch)
    remove_old_versions(name, keep, outcome.model_uri)
    # This comes last, so that a warning that raises loses no batch.
    for message in batch.pending_warnings:
        warn(message)
    return outcome
