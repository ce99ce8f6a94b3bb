"""Each model runs with its own code, in its own environment, and no longer than its job."""

import gc
import io
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
import types
import weakref
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from sklearn.linear_model import LogisticRegression

from mlflow_gof import GofError, GofWarning, check, compare, repair
from mlflow_gof.models import wire
from tests.helpers import SWAPPED_PAIR

from ..helpers import COLUMNS, evaluate, log_function, log_model, scaled, table

pytestmark = pytest.mark.usefixtures("store")
DATA, EARLIER = table(600), table(600, seed=1)
QUICK = {"report": False, "n_folds": 2}
SOURCE = """
import os, time
import numpy as np

class Model:
    def predict(self, X, params=None):
        print("a model may print")
        {more}
        return 1 / (1 + np.exp(-{factor} * (X["a"] + 0.5 * X["b"] - 0.5 * X["c"]).to_numpy()))

def _load_pyfunc(path):
    return Model()
"""


def with_module(name, factor, more=""):
    Path(name).mkdir()
    Path(name, "shipped.py").write_text(SOURCE.format(factor=factor, more=more))
    settings = {"loader_module": "shipped", "code_paths": [f"{name}/shipped.py"]}
    mlflow.pyfunc.save_model(f"{name}/model", pip_requirements=[], **settings)
    return f"{name}/model"


def brier(factor):
    return ((scaled(factor)(DATA) - DATA["y"]) ** 2).mean()


def is_running(pid):
    try:
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


@pytest.fixture
def callers_module(monkeypatch):
    """Of the same name as the models', and with other numbers."""
    module = types.ModuleType("shipped")
    exec(SOURCE.format(factor=0.1, more=""), vars(module))
    module.__file__ = "/elsewhere/shipped.py"
    monkeypatch.setitem(sys.modules, "shipped", module)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return module


def test_models_see_neither_each_others_modules_nor_the_callers(callers_module):
    uris = [with_module("right", 1), with_module("wrong", 3)]
    assert compare(uris, DATA, "y", **QUICK).table["brier"].tolist() == pytest.approx(
        [brier(1), brier(3)]
    )
    assert sys.modules["shipped"] is callers_module
    expected = evaluate(None, DATA.assign(p=scaled(3)(DATA)), "p").metrics["gof_T"]
    assert evaluate(uris[1], DATA).metrics["gof_T"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_repaired_model_and_one_from_code_keep_their_own_too(callers_module):
    fixed = repair(with_module("wrong", 4), DATA, "y", features=[], n_folds=2)
    Path("script.py").write_text(
        "import mlflow, shipped\n"
        "class Wrapper(mlflow.pyfunc.PythonModel):\n"
        "    def predict(self, context, model_input, params=None):\n"
        "        return shipped.Model().predict(model_input)\n"
        "mlflow.models.set_model(Wrapper())\n"
    )
    from_code = log_model(mlflow.pyfunc, "script.py", code_paths=["wrong/shipped.py"])
    sys.modules["shipped"] = callers_module  # logging may have removed it
    with pytest.warns(GofWarning, match="correction was trained on"):
        scores = compare([fixed.model_uri, from_code], DATA, "y", **QUICK).table["brier"]
    assert scores[0] == pytest.approx(brier(1), abs=0.003)
    assert scores[1] == pytest.approx(brier(4))


def test_a_model_that_dies_is_one_rows_error():
    killed = log_function(lambda X: os.kill(os.getpid(), signal.SIGKILL))
    plain = log_model(mlflow.sklearn, LogisticRegression().fit(EARLIER[COLUMNS], EARLIER["y"]))
    errors = compare([killed, plain], DATA, "y", **QUICK).table["error"]
    assert "killed, most likely for memory" in errors[0]
    assert pd.isna(errors[1])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "a kill"])
def test_no_worker_outlives_its_job(ending):
    uri = with_module("slow", 1, "open('pid', 'w').write(str(os.getpid())); time.sleep(600)")
    DATA.to_csv("data.csv", index=False)
    start = "import signal; signal.signal(2, signal.default_int_handler)"
    program = f"{start}; from mlflow_gof.cli import main; main()"
    flags = ["check", "--model", uri, "--data", "data.csv", "--targets", "y"]
    with subprocess.Popen([sys.executable, "-c", program, *flags]) as job:
        while not (Path("pid").exists() and Path("pid").read_text()) and job.poll() is None:
            time.sleep(0.05)
        job.send_signal(ending)
    for _ in range(600):
        if not is_running(Path("pid").read_text()):
            break
        time.sleep(0.05)
    assert not is_running(Path("pid").read_text())


def test_compare_holds_one_model_at_a_time(monkeypatch):
    model, alive, load = (
        LogisticRegression().fit(EARLIER[COLUMNS], EARLIER["y"]),
        [],
        mlflow.pyfunc.load_model,
    )
    uris, most = [log_model(mlflow.sklearn, model) for _ in range(3)], []

    def counted(uri, **options):
        gc.collect()
        most.append(sum(reference() is not None for reference in alive))
        loaded = load(uri, **options)
        alive.append(weakref.ref(loaded.get_raw_model()))
        return loaded

    monkeypatch.setattr(mlflow.pyfunc, "load_model", counted)
    compare(uris, DATA, "y", **QUICK)
    assert most == [0, 0, 0]


def test_another_version_of_the_models_library_is_named():
    model = LogisticRegression().fit(EARLIER[COLUMNS], EARLIER["y"])
    mlflow.sklearn.save_model(model, "m", serialization_format="cloudpickle", pip_requirements=[])
    described = mlflow.models.Model.load("m")
    described.flavors["sklearn"]["sklearn_version"] = "0.9.0"
    described.save("m/MLmodel")
    named = r"logged with scikit-learn 0\.9\.0, and this environment has 1\..*env_manager"
    with pytest.warns(GofWarning, match=named):
        check("m", DATA, "y", **QUICK)
    Path("m/model.pkl").write_bytes(b"broken")
    with pytest.raises(GofError, match=f"Cannot load.*{named}"):
        check("m", DATA, "y", **QUICK)
    with pytest.raises(GofError, match="Pass the model's URI"):
        check(scaled(1), DATA, "y", env_manager="uv")


def test_every_kind_of_column_crosses_to_other_libraries(tmp_path):
    frame = pd.DataFrame(
        {
            "number": [1.5, np.nan],
            "count": pd.array([1, None], "Int32"),
            "level": pd.Categorical(["b", None], ["b", "a"], ordered=True),
            "text": ["é", np.nan],
            "when": pd.to_datetime(["2024-01-01", None]).tz_localize("Asia/Tokyo"),
            0: [np.ones((2, 2), "f4"), np.zeros((2, 2), "f4")],
        },
        index=[7, 3],
    )
    with open(tmp_path / "message", "wb") as pipe:
        wire.send(frame, pipe, is_foreign=True)
    content = (tmp_path / "message").read_bytes()
    assert b"pandas" not in content
    assert b"numpy" not in content
    pd.testing.assert_frame_equal(pickle.loads(content), frame)


TRAINING = """
import mlflow.sklearn, pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
rows = pd.read_csv("rows.csv")
X = rows.drop(columns="y")
model = HistGradientBoostingClassifier(max_iter=5).fit(X, rows["y"])
needs = ["scikit-learn==1.4.2", "numpy<2", "pandas<2.2", "cloudpickle"]
mlflow.sklearn.save_model(model, "old", serialization_format="cloudpickle", pip_requirements=needs)
rows.assign(p=model.predict_proba(X)[:, 1]).to_csv("scored.csv", index=False)
"""


@pytest.mark.downloads
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # MLflow never waits for its server
@pytest.mark.filterwarnings("ignore:The labels follow the model")  # it is tested where it learned
def test_a_champion_from_an_older_scikit_learn_runs_in_its_own_environment(monkeypatch, tmp_path):
    assert shutil.which("uv")
    monkeypatch.setenv("MLFLOW_ENV_ROOT", str(tmp_path / "environments"))
    DATA.to_csv("rows.csv", index=False)
    needs = ["scikit-learn==1.4.2", "numpy<2", "pandas<2.2", "mlflow-skinny"]
    subprocess.run(["uv", "venv", "-q", "-p", sys.executable, "then"], check=True)
    subprocess.run(["uv", "pip", "install", "-q", "-p", "then/bin/python", *needs], check=True)
    subprocess.run(["then/bin/python", "-c", TRAINING], check=True)
    scored = pd.read_csv("scored.csv")
    expected = check(None, scored, "y", predictions="p", include=COLUMNS, **QUICK).result

    with pytest.raises(GofError, match=r"scikit-learn 1\.4\.2.*env_manager"):
        check("old", DATA, "y", **QUICK)
    result = check("old", DATA, "y", env_manager="uv", **QUICK).result
    assert result.statistic == pytest.approx(expected.statistic, abs=SWAPPED_PAIR)
    assert "predict_proba" in result.reading
    config = {"evaluators": ["gof"], "evaluator_config": {"gof": QUICK}, "env_manager": "uv"}
    for has_ports in (True, False):  # without, MLflow serves over standard input
        monkeypatch.setattr(mlflow.pyfunc, "check_port_connectivity", lambda has=has_ports: has)
        served = mlflow.models.evaluate("old", DATA, targets="y", model_type="classifier", **config)
        assert served.metrics["gof_T"] == pytest.approx(expected.statistic, abs=SWAPPED_PAIR)
    # Python holds on to MLflow's ended servers and their pipes until the next process starts.
    gc.collect()
    subprocess.run([sys.executable, "-c", ""], check=True)
    gc.collect()


def test_a_model_in_a_folder_can_be_named_by_its_file_uri():
    uri = Path(with_module("one", 1.0)).resolve().as_uri()
    assert compare([uri], DATA, "y", **QUICK).table["brier"][0] == pytest.approx(brier(1.0))


@pytest.mark.parametrize("zone", ["dateutil/Europe/Paris", "Europe/Paris", tz.tzoffset(None, 3600)])
def test_sparse_columns_and_every_kind_of_zone_reach_another_environment(zone):
    try:
        when = pd.Series(pd.to_datetime(["2024-01-01", "2024-07-01", None])).dt.tz_localize(zone)
    except AttributeError:
        pytest.skip("this pandas cannot make a column in a dateutil zone from these zone files")
    in_arrow = when.dt.tz_convert("Asia/Tokyo").convert_dtypes(dtype_backend="pyarrow")
    frame = pd.DataFrame({"when": when, "sparse": pd.arrays.SparseArray([0, 2.5, 0], fill_value=0)})
    wire.send(frame.assign(arrow=in_arrow), pipe := io.BytesIO(), is_foreign=True)
    assert b"pandas" not in pipe.getvalue()
    received = pickle.loads(pipe.getvalue())
    pd.testing.assert_series_equal(received["sparse"], frame["sparse"])
    assert received["when"].astype(str).equals(when.astype(str))
    assert received["arrow"].astype(str).equals(when.dt.tz_convert("Asia/Tokyo").astype(str))


@pytest.mark.parametrize("unit", ["us", "ns"])
def test_arrow_times_across_a_change_of_clocks_stay_times_in_another_environment(unit):
    when = pd.Series(pd.to_datetime(["2024-01-01", "2024-07-01", None])).dt.as_unit(unit)
    frame = pd.DataFrame({"when": when.dt.tz_localize("Europe/Paris")})
    wire.send(frame.convert_dtypes(dtype_backend="pyarrow"), pipe := io.BytesIO(), is_foreign=True)
    pd.testing.assert_series_equal(pickle.loads(pipe.getvalue())["when"], frame["when"])
