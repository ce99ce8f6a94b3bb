"""The examples in the package's docstrings log to a store of their own."""

import os

import pytest

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"


@pytest.fixture(autouse=True)
def store_for_an_example(request, tmp_path_factory):
    examples = request.node.dtest.examples if isinstance(request.node, pytest.DoctestItem) else []
    if not any("import" in example.source for example in examples):
        yield
        return
    import mlflow

    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        mlflow.set_tracking_uri(f"sqlite:///{folder}/examples.db")
        mlflow.set_experiment("examples")
        yield
