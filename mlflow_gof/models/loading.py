"""Load a model in this process or in another, and release it when it is no longer needed."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import metadata as packages
from typing import Any, cast

from ..config import Options
from ..credentials import public_uri
from ..errors import GofError, describe, summarised
from ..mlflow_internals import restored_environment
from .caller import Caller
from .remote import Remote
from .routes import named_specs
from .worker import LoadError
from .wrappers import last_step

# A flavor, the key under which it records its library's version, and that library.
_TABULAR = {
    "sklearn": ("sklearn_version", "scikit-learn"),
    "xgboost": ("xgb_version", "xgboost"),
    "lightgbm": ("lgb_version", "lightgbm"),
    "catboost": ("catboost_version", "catboost"),
    "statsmodels": ("statsmodels_version", "statsmodels"),
    "onnx": ("onnx_version", "onnx"),
}
_LIBRARIES = {
    **_TABULAR,
    "pytorch": ("pytorch_version", "torch"),
    "transformers": ("transformers_version", "transformers"),
    "keras": ("keras_version", "keras"),
}
_CODE_KEYS = ("code", "model_code_path")
_ENVIRONMENT_ADVICE = 'To run it in its own environment, pass env_manager="uv" (--env-manager uv).'


@dataclass
class _LoadedModels:
    """The models that are loaded now, oldest first, each with the stack that unloads it."""

    most: int
    callers: dict[Any, tuple[Caller, ExitStack]] = field(default_factory=dict)
    isolates_models: bool = False

    def release(self, keep: int) -> None:
        """Unload the oldest models until at most ``keep`` remain."""
        while len(self.callers) > keep:
            self.callers.pop(next(iter(self.callers)))[1].close()


_LOADED: ContextVar[_LoadedModels | None] = ContextVar("held", default=None)


@contextmanager
def holding_models(most: int = 1, *, isolates_models: bool = False) -> Iterator[None]:
    """Keep at most ``most`` models loaded within the block, and release them all at its end.

    With ``isolates_models``, a logged model that is not of a tabular flavor gets its own process.
    """
    outer = _LOADED.get()
    held = outer or _LoadedModels(most)
    held.isolates_models |= isolates_models
    token = _LOADED.set(held)
    try:
        yield
    finally:
        _LOADED.reset(token)
        if outer is None:
            held.release(0)


@dataclass(frozen=True, eq=False)
class Model:
    """A model that is ``loaded`` already, or else the ``uri`` and ``metadata`` of a logged one."""

    loaded: Any = None
    uri: str | None = None
    metadata: Any = None
    model_config: Any = None
    _estimators: list[str] = field(default_factory=list, repr=False)  # seen when it was loaded

    def caller(self, options: Options, route: str | None = None) -> Caller:
        """Return the model's caller, loading it if needed. Call this within ``holding_models``."""
        held = _LOADED.get()
        assert held is not None
        key = self.uri or self
        if key not in held.callers:
            held.release(held.most - 1)
            with ExitStack() as stack:
                caller = self._load(options, route, held.isolates_models, stack)
                held.callers[key] = caller, stack.pop_all()
            if isinstance(caller, Caller) and caller.record.raw is not None:
                self._estimators[:] = [type(last_step(caller.record.raw)).__name__]
        return held.callers[key][0]

    def release(self) -> None:
        """Unload the model now, as is needed before its files are removed."""
        held = _LOADED.get()
        if held is not None and (loaded := held.callers.pop(self.uri or self, None)):
            loaded[1].close()

    def named_columns(self, options: Options) -> tuple[list[str], list[str]]:
        """Return the columns that the model is known to take, and those of them that hold text."""
        specs = named_specs(self.metadata and self.metadata.get_input_schema())
        if not specs and self._is_tabular:
            return self.caller(options).recorded()[0], []
        text = [spec.name for spec in specs if getattr(spec.type, "name", "") == "string"]
        return [spec.name for spec in specs], text

    def versions_warnings(self, options: Options) -> Iterator[str]:
        """Yield a warning if the model runs with other library versions than it was logged with."""
        if options.env_manager == "local" and (versions := self._changed_versions()):
            yield f"{versions}, so it may not predict as it did. {_ENVIRONMENT_ADVICE}"

    @property
    def algorithm(self) -> str | None:
        """Return the class name of its estimator if it was loaded here, or else its flavor."""
        flavors = [name for name in self._flavors if name != "python_function"]
        named = [name for name in self._estimators if name not in ("Booster", "InferenceSession")]
        return next(iter(named or flavors), None)

    @property
    def ships_code(self) -> bool:
        """Return whether the model was logged with code, which loading it would import."""
        return any(flavor.get(key) for flavor in self._flavors.values() for key in _CODE_KEYS)

    @property
    def _flavors(self) -> dict[str, Any]:
        return getattr(self.metadata, "flavors", {})

    @property
    def _is_tabular(self) -> bool:
        return bool(self._flavors.keys() & _TABULAR)

    def _load(
        self, options: Options, route: str | None, isolates_models: bool, stack: ExitStack
    ) -> Caller:
        """Load the model, and put on ``stack`` what unloads it.

        A logged model gets its own process if it runs in another environment, if it ships code, or
        if it is not of a tabular flavor and ``isolates_models`` is set.
        """
        import mlflow  # which is slow, and which Spark's executors need only for a logged model

        is_local = options.env_manager == "local"
        if self.uri is None:
            if not is_local:
                raise GofError(
                    "env_manager restores a logged model's environment. Pass the model's URI."
                )
            return Caller.of(self.loaded, options, route)
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        if is_local and not self.ships_code and (self._is_tabular or not isolates_models):
            destination = None if os.path.isdir(self.uri) else scratch
            try:
                model = mlflow.pyfunc.load_model(self.uri, dst_path=destination)
            except Exception as error:
                raise self._cannot_load(LoadError.of(error), is_local) from error
            return Caller.of(model, options, route)
        try:
            folder = mlflow.artifacts.download_artifacts(self.uri, dst_path=scratch)
        except Exception as error:
            raise cannot_load(self.uri, error) from error
        environment = None
        if not is_local:
            environment = _restore_environment(self.uri, folder, options.env_manager)
        remote = Remote(environment, scratch)
        stack.callback(remote.close)
        settings = {"model_config": self.model_config} if self.model_config else {}
        try:
            remote.load(folder, settings, options.for_a_model(), route)
        except LoadError as error:
            raise self._cannot_load(error, is_local) from None
        return cast(Caller, remote)

    def _changed_versions(self) -> str | None:
        """Return a clause that names each library whose version has changed, or ``None``."""
        changes = []
        for flavor, (key, library) in _LIBRARIES.items():
            if (then := self._flavors.get(flavor, {}).get(key)) is not None:
                with suppress(packages.PackageNotFoundError):  # perhaps under another name
                    now = packages.version(library)
                    if str(then).partition("+")[0] != now.partition("+")[0]:
                        changes.append(f"{library} {then}, and this environment has {now}")
        return f"The model was logged with {'; and with '.join(changes)}" if changes else None

    def _cannot_load(self, cause: LoadError, is_local: bool) -> GofError:
        """Return the error for a model that failed to load, with advice on its environment."""
        if not cause.may_be_the_environment:
            advice = "Once that is mended, run this again."
        elif not is_local:
            advice = "Check that its requirements.txt lists all that it needs."
        elif versions := self._changed_versions():
            advice = f"{versions}. {_ENVIRONMENT_ADVICE}"
        else:
            advice = f"Check that the model's packages are installed. {_ENVIRONMENT_ADVICE}"
        uri = public_uri(str(self.uri))
        error = GofError(f"Cannot load the model {uri}: {str(cause).rstrip('.')}. {advice}")
        return summarised(error, "it could not be loaded")


def _restore_environment(uri: str, folder: str, manager: str) -> tuple[str, dict[str, str]]:
    """Restore a logged model's environment, and return its Python and its variables."""
    try:
        return restored_environment(folder, manager)
    except Exception as error:
        raise GofError(
            f"env_manager={manager!r} cannot restore the environment of {uri}: {describe(error)}. "
            f"Check that {manager} is installed, and that the model's requirements can be."
        ) from error


def cannot_load(uri: str, error: Exception) -> GofError:
    """Return the error for a model that cannot be fetched from its URI."""
    failure = GofError(
        f"Cannot load the model {public_uri(uri)}: {describe(error)}. Check the URI and the "
        "tracking URI (MLFLOW_TRACKING_URI)."
    )
    return summarised(failure, "it could not be fetched")
