"""How Unity Catalog differs from MLflow's own registry, in what it stores and in its names."""

from __future__ import annotations

import mlflow

from ..errors import GofError
from .absence import unless_absent


def is_unity_catalog() -> bool:
    """Return whether the registry is Unity Catalog, on Databricks or open source."""
    return mlflow.get_registry_uri().startswith(("databricks-uc", "uc:"))


def has_aliases_and_tags() -> bool:
    """Return whether the registry has aliases and tags.

    MLflow's client for open-source Unity Catalog implements neither, nor stages.
    """
    return not mlflow.get_registry_uri().startswith("uc:")


def require_aliases_and_tags(fix: str) -> None:
    """Raise an error that ends with ``fix`` if the registry has no aliases and tags."""
    if not has_aliases_and_tags():
        raise GofError(
            "The registry is open-source Unity Catalog, for which MLflow has no aliases, tags, "
            f"stages or 'latest'. {fix}"
        )


def require_registrable(name: str | None) -> None:
    """Refuse a name that would fail only once the model has been fitted and logged."""
    if name is None or has_aliases_and_tags():
        return
    if len(parts := name.split(".")) != 3 or not all(parts):
        raise GofError(
            f"Open-source Unity Catalog cannot register {name!r}. Pass a registered_model_name "
            "of the form CATALOG.SCHEMA.MODEL."
        )


def stored_name(name: str) -> str | None:
    """Return the name that a search needs, or ``None`` if Unity Catalog has no such model.

    Unity Catalog ignores case. Its Databricks client also adds the Spark session's catalog and
    schema to a short name, in every request but a search.
    """
    if not is_unity_catalog():
        return name
    with unless_absent():
        return str(mlflow.MlflowClient().get_registered_model(name).name)
    return None
