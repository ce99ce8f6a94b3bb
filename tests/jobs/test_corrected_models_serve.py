"""What repair and adapt register: it was tried, and has the original's environment and inputs."""

import json
import platform
import shutil
import sys
import urllib.request
import zipfile
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pydantic
import pytest
import yaml
from mlflow.models import ModelSignature, infer_signature
from mlflow.types import ColSpec, Schema
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from mlflow_gof import GofError, GofWarning, LoggingError, adapt, repair
from mlflow_gof.tracking import repaired
from mlflow_gof.tracking.environment import take_over_environment

from ..helpers import COLUMNS, log_function, log_model, table
from ..processes import Server

pytestmark = pytest.mark.usefixtures("store")
ROWS = table(600)


def adapted(model, rows=ROWS, **options):
    return adapt(model, rows, "y", registered_model_name="live", promote="serving", **options)


def save_original(**environment):
    model = LogisticRegression(C=0.002).fit(ROWS[COLUMNS], ROWS["y"])
    mlflow.sklearn.save_model(model, "m", serialization_format="cloudpickle", **environment)
    return Path("m").resolve()


def write_wheel(name="inhouse-1.0-py3-none-any.whl"):
    with zipfile.ZipFile(name, "w") as wheel:
        info = "inhouse-1.0.dist-info"
        wheel.writestr("inhouse.py", "")
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: inhouse\nVersion: 1.0\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/RECORD", "")
    return name


def lock(project, used, for_development=()):
    def entries(names):
        return "".join(f'    {{ name = "{name}" }},\n' for name in names)

    others = "".join(f'\n[[package]]\nname = "{name}"\n' for name in (*used, *for_development))
    return (
        f'version = 1\n\n[[package]]\nname = "{project}"\nsource = {{ virtual = "." }}\n'
        f"dependencies = [\n{entries(used)}]\n\n"
        f"[package.dev-dependencies]\ndev = [\n{entries(for_development)}]\n{others}"
    )


@pytest.mark.parametrize("job", ["repair", "adapt"])
def test_a_model_that_does_not_load_from_its_files_is_not_logged(job, store, monkeypatch):
    original = str(save_original(pip_requirements=[]))
    monkeypatch.setattr(repaired, "save_parts", lambda part, path: None)
    run = {"repair": repair, "adapt": adapt}[job]
    with pytest.raises(GofError, match=r"No model was logged.*correction\.json") as caught:
        run(original, table(300, seed=1), "y", registered_model_name="live", features=[])
    assert not isinstance(caught.value, LoggingError)
    assert not store.search_registered_models()
    assert not list(Path("artifacts").rglob("MLmodel"))


def test_a_model_that_answers_otherwise_from_its_files_is_not_registered(store):
    class ByLocation(mlflow.pyfunc.PythonModel):
        def load_context(self, context):
            self.is_copy = "original" in Path(context.artifacts["file"]).parts

        def predict(self, context, model_input: pd.DataFrame, params=None):
            return expit(model_input["a"].to_numpy() + self.is_copy)

    Path("file").touch()
    with pytest.raises(GofError, match=r"other probabilities than expected, by up to 0\.\d"):
        adapted(log_model(mlflow.pyfunc, ByLocation(), artifacts={"file": "file"}))
    assert not store.search_registered_models()


@pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")
def test_a_model_that_samples_is_not_taken_for_a_wrong_copy_and_is_registered():
    rng = np.random.default_rng(0)
    uri = log_function(lambda rows: expit(rows["a"] + rng.normal(0, 0.02, len(rows))).to_numpy())
    path = list(sys.path)
    assert adapted(uri, features=[]).promoted
    assert sys.path == path


def test_a_signature_that_rounds_values_across_a_split_is_no_reason_to_refuse():
    rows = table(300)
    inputs = rows[COLUMNS].to_numpy("f4")
    # Its thresholds are training values, which the table holds in double precision.
    model = HistGradientBoostingClassifier(max_iter=5).fit(inputs, rows["y"])
    uri = log_model(mlflow.sklearn, model, signature=infer_signature(inputs))
    assert adapted(uri, rows.assign(y=rows["y"].to_numpy()[::-1])).promoted


def test_the_environment_is_the_originals_and_not_the_jobs():
    pip = ["mlflow==2.22.0", "scikit-learn==1.6.1", "-c pins.txt"]
    conda = {"channels": ["ours"], "dependencies": ["python=3.10.13", "libgomp", "scipy=1.11"]}
    original = save_original(pip_requirements=[])
    (original / "wheels").mkdir()
    pip.append(f"wheels/{Path(shutil.move(write_wheel(), original / 'wheels')).name}")
    conda["dependencies"] += ["pip", {"pip": pip}]
    python_env = {"python": "3.10.13", "dependencies": ["-r requirements.txt"]}
    files = {
        "pins.txt": "numpy==1.26.4",
        "uv.lock": lock("model", ["mlflow", "numpy", "pandas", "scipy", "scikit-learn"]),
        "pyproject.toml": "# the model's",
    }
    environment = {"conda.yaml": yaml.dump(conda), "python_env.yaml": yaml.dump(python_env)}
    for name, text in {**files, **environment, "requirements.txt": "\n".join(pip)}.items():
        (original / name).write_text(text)
    for name in ("uv.lock", "pyproject.toml", ".python-version"):
        Path(name).write_text("# the job's")

    folder = Path(mlflow.artifacts.download_artifacts(adapted(str(original)).model_uri))
    assert {name: (folder / name).read_text() for name in files} == files
    assert not (folder / ".python-version").exists()
    assert (folder / pip[-1]).read_bytes() == (original / pip[-1]).read_bytes()
    assert yaml.safe_load((folder / "python_env.yaml").read_text()) == python_env
    lines = (folder / "requirements.txt").read_text().splitlines()
    assert [line.partition("<")[0] for line in lines] == [*pip, "numpy", "pandas", "scipy"]
    written = yaml.safe_load((folder / "conda.yaml").read_text())
    *packages, section = written["dependencies"]
    assert (written["channels"], packages) == (["ours"], conda["dependencies"][:-1])
    assert [line.partition("<")[0] for line in section["pip"]] == [*pip, "numpy", "pandas"]


def test_a_lock_or_a_python_that_cannot_run_the_correction_is_not_taken_over(tmp_path):
    original = save_original(pip_requirements=[])
    (original / "uv.lock").write_text(lock("model", ["numpy"], for_development=["lightgbm"]))
    (folder := tmp_path / "new").mkdir()
    with pytest.warns(GofWarning, match="uv.lock lacks 'lightgbm'"):
        take_over_environment(original, folder, ["numpy", "lightgbm"])
    assert not (folder / "uv.lock").exists()
    (original / "python_env.yaml").write_text("python: 3.8.10")
    with pytest.warns(GofWarning, match=r"asks for Python 3\.8\.10"):
        assert take_over_environment(original, folder, ["numpy"]) == platform.python_version()


def test_an_optional_column_stays_optional():
    specs = [ColSpec("double", "a"), *(ColSpec("double", n, required=False) for n in ("b", "x"))]
    uri = log_function(
        lambda rows: expit(rows["a"] + rows.get("b", 0) + rows.get("x", 0)).to_numpy(),
        signature=ModelSignature(Schema(specs)),
    )
    model = mlflow.pyfunc.load_model(adapted(uri).model_uri)
    without = model.predict(ROWS[["a"]][:5])["1"]
    assert without.between(0, 1).all()
    assert (model.predict(ROWS[["a"]][:5].assign(x=2.0))["1"] > without).all()


class Row(pydantic.BaseModel):
    a: float
    b: float = 0.0


class Typed(mlflow.pyfunc.PythonModel):
    def predict(self, model_input: list[Row], params=None) -> list[float]:
        return [float(expit(2 * row.a + row.b)) for row in model_input]


class OfDictionaries(mlflow.pyfunc.PythonModel):
    def predict(self, model_input: list[dict[str, float]], params=None) -> list[float]:
        return [float(expit(2 * row["a"] + row.get("b", 0))) for row in model_input]


@pytest.mark.parametrize("original", [Typed, OfDictionaries])
def test_a_list_of_records_is_accepted_as_the_original_accepts_it(original):
    model = mlflow.pyfunc.load_model(adapted(log_model(mlflow.pyfunc, original())).model_uri)
    rows = ROWS[["a", "b"]][:3]
    expected, records = model.predict(rows).to_numpy(), rows.to_dict("records")
    assert model.predict(records).to_numpy() == pytest.approx(expected)
    if original is Typed:
        assert model.predict([Row(**r) for r in records]).to_numpy() == pytest.approx(expected)
    mixed = model.predict([records[0], {"a": 1.0}]).to_numpy()
    assert mixed[0] == pytest.approx(expected[0])
    assert np.isfinite(mixed).all()


SCORER = """
import math, inhouse, mlflow, pydantic
class Row(pydantic.BaseModel):
    a: float
    b: float
class Scorer(mlflow.pyfunc.PythonModel):
    def predict(self, model_input: list[Row], params=None) -> list[float]:
        return [1 / (1 + math.exp(-2 * row.a - row.b)) for row in model_input]
mlflow.models.set_model(Scorer())
"""


@pytest.mark.downloads
def test_it_is_served_in_the_environment_that_it_asks_for(monkeypatch, tmp_path):
    """The original needs a wheel that it ships, and that only its own environment installs."""
    monkeypatch.setenv("MLFLOW_ENV_ROOT", str(tmp_path / "environments"))
    Path("scorer.py").write_text(SCORER)
    wheel = write_wheel()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "inhouse", sys)
        needs = [f"code/{wheel}", "numpy", "pandas", "scipy", "scikit-learn"]
        uri = log_model(mlflow.pyfunc, "scorer.py", code_paths=[wheel], pip_requirements=needs)
    with pytest.raises(GofError, match="inhouse"):
        adapted(uri)
    folder = mlflow.artifacts.download_artifacts(adapted(uri, env_manager="uv").model_uri)

    records = ROWS[["a", "b"]][:3].to_dict("records")
    with Server(tmp_path, "models", "serve", "-m", folder, "--env-manager", "uv") as server:
        body, kind = json.dumps({"inputs": records}).encode(), {"Content-Type": "application/json"}
        request = urllib.request.Request(f"{server.url}/invocations", body, kind)
        with urllib.request.urlopen(request) as response:
            served = pd.DataFrame(json.load(response)["predictions"])
    monkeypatch.setitem(sys.modules, "inhouse", sys)
    expected = mlflow.pyfunc.load_model(folder).predict(records)
    assert served.to_numpy() == pytest.approx(expected.to_numpy())
