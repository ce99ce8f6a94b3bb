"""Marked secrets and identifiers go into every kind of input, and no stored byte has one."""

import functools
import http.server
import json
import re
import threading
import zipfile
from pathlib import Path
from urllib.parse import parse_qs, urlparse

import mlflow
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from mlflow_gof import GofError, adapt, check, compare, monitor, repair
from mlflow_gof.credentials import public_params, public_uri
from mlflow_gof.features.identifiers import is_identifier
from tests.helpers import evaluate, log_function, log_model

pytestmark = pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")
KEY, PASSWORD, FIRST_PHONE = "Zq9-key-of-the-service", "Zq9password", 7_731_900_000
# Longer than what compressed bytes or a float's digits could hold by chance.
# Deep within a run of base64, such as a sketch of hashes, the letters can come by chance.
MARKS = re.compile(rb"(?i)(?<![a-z0-9+/]{30})zq9[a-z-]{4}|(?<![\w.])77319\d{5}(?!\d)")


def rows(n_rows, seed):
    """A few customers have most rows, and each has an effect that the model misses."""
    rng = np.random.default_rng(seed)
    who, a = rng.zipf(1.3, n_rows) % 400, rng.normal(size=n_rows)
    plan = rng.choice(["free", "paid"], n_rows).astype(object)
    plan[:8] = "zq9rare"
    effects = np.random.default_rng(0).normal(0, 1.5, 400)[who]
    return pd.DataFrame(
        {
            "a": a,
            "plan": pd.Categorical(plan),
            "town": rng.choice(["zq9north", "zq9south"], n_rows),  # that nothing uses
            "to": pd.Categorical([f"zq9mail{k}@example.org" for k in who]),
            "who": [f"Zq9first Zq9last{k}" for k in who],
            "tel": FIRST_PHONE + 37 * who,
            "note": [f"asked about bill {k} of zq9word{k // 5}" for k in range(n_rows)],
            "y": (rng.random(n_rows) < expit(2 * a + effects + (plan == "free"))).astype(int),
        }
    )


def log_service(**kwargs):
    """It takes every column, reads one, and needs a key."""

    class Service(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input: pd.DataFrame, params=None):
            if len(params["api_key"]) < 10:
                raise PermissionError("no key")
            return expit(model_input["a"].to_numpy() * params["scale"])

    signature = mlflow.models.infer_signature(params={"api_key": "", "scale": 1.0, "timeout": 5})
    return log_model(mlflow.pyfunc, Service(), signature=signature, **kwargs)


def marks_in(folder):
    found = {}
    for path in filter(Path.is_file, folder.rglob("*")):
        content = path.read_bytes()
        if path.suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                content = b"".join(map(archive.read, archive.namelist()))
        if hits := MARKS.findall(content):
            found[path.name] = hits[:3]
    return found


def quoting(table):
    raise ValueError(f"unknown address {table['to'].iloc[0]}")


JOBS = {
    "evaluate": lambda uri, data, **kw: evaluate(uri, data, report=True, segments=["to"], **kw),
    "check": lambda uri, data, **kw: check(uri, data, "y", segments=["who", "tel"], **kw),
    "compare": lambda uri, data, **kw: compare(
        [uri, log_function(quoting), log_service()], data, "y", **kw
    ),
    "monitor": lambda uri, data, **kw: monitor(uri, data, "y", **kw),
    "repair": lambda uri, data, **kw: repair(uri, data, "y", **kw).model_uri,
    "repair with training_data": lambda uri, data, **kw: (
        repair(uri, data, "y", training_data=rows(1500, 9).drop(columns="town"), **kw).model_uri
    ),
    "adapt": lambda uri, data, **kw: adapt(uri, data, "y", registered_model_name="a", **kw),
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
@pytest.mark.parametrize("job", JOBS)
def test_no_job_stores_a_secret_or_an_identifier(job, seed, store, tmp_path):
    data = rows(1500, seed)
    if "repair" not in job:  # a rule may name an ordinary level
        data = data.drop(columns="town")
    assert JOBS[job](log_service(), data, params={"api_key": KEY}, n_folds=2)
    assert marks_in(tmp_path) == {}


def test_the_search_finds_a_mark(store, tmp_path):
    with mlflow.start_run(tags={"key": KEY}):
        mlflow.log_text(str(FIRST_PHONE), "phone.txt")
    assert set(marks_in(tmp_path)) == {"mlflow.db", "phone.txt"}


def test_a_rule_names_an_identifiers_column_and_a_segment_its_first_row(store):
    data = rows(3000, 0)[["a", "to", "y"]].assign(p=lambda table: expit(2 * table["a"]))
    result = check(None, data, "y", predictions="p", segments=["to"], groups=None).result
    assert ["to"] in [finding.features for finding in result.findings]
    largest = result.segments.sort_values("n_rows").iloc[-1]
    commonest = data["to"] == data["to"].mode()[0]
    assert largest["value"] == f"(the value of row {commonest.argmax()})"


def test_the_caller_sees_a_whole_error_and_the_store_its_kind(store, tmp_path):
    data, broken = rows(200, 0)[["a", "to", "y"]], log_function(quoting)
    right = log_function(lambda table: expit(table["a"].to_numpy()))
    outcome = compare([right, broken], data, "y", report=False)
    assert "unknown address zq9mail" in outcome.table["error"][1]
    assert "ValueError" in store.get_run(outcome.table["run_id"][1]).data.tags["gof.error"]
    warnings = check(right, data, "y", references=[broken], report=False).result.warnings
    assert any("failed while predicting" in warning for warning in warnings)
    assert marks_in(tmp_path) == {}


def test_a_corrected_model_gets_its_key_and_other_params_from_the_request(store):
    data = rows(1000, 0)[["a", "y"]]
    uri = repair(log_service(), data, "y", params={"api_key": KEY, "scale": 0.1}).model_uri
    predict = functools.partial(mlflow.pyfunc.load_model(uri).predict, data[["a"]])
    served = predict(params={"api_key": "a key that has been rotated"})
    assert served.equals(predict(params={"api_key": KEY, "scale": 0.1, "timeout": 60}))
    with pytest.raises(ValueError, match="PermissionError"):
        predict()
    with pytest.raises(ValueError, match=r"learned with: scale=0\.1"):
        predict(params={"api_key": KEY, "scale": 2.0})


def test_a_model_that_reads_codes_keeps_them_without_their_names(store, tmp_path):
    data = rows(1000, 0)[["a", "to", "y"]]
    by_codes = log_function(lambda t: expit(0.2 * t["a"] + t["to"].cat.codes % 2).to_numpy())
    served = mlflow.pyfunc.load_model(repair(by_codes, data, "y").model_uri)
    some = data[["a", "to"]].iloc[::-50]
    assert served.predict(some.astype({"to": str})).equals(served.predict(data).loc[some.index])
    assert marks_in(tmp_path) == {}


def test_a_series_goes_on_under_a_new_key_and_refuses_other_params(store):
    uri, batches = log_service(), (rows(200, seed)[["a", "y"]] for seed in range(3))
    for key in (KEY, "the next key of all"):
        status = monitor(uri, next(batches), "y", params={"api_key": key}, report=False)
    assert status.n_batches == 2
    with pytest.raises(GofError, match="watches params"):
        monitor(uri, next(batches), "y", params={"api_key": KEY, "scale": 2.0})


@pytest.fixture
def behind_a_password(store, tmp_path_factory):
    """The URI of a model on a server of artifacts."""
    right = log_function(lambda table: expit(0.3 * table["a"].to_numpy()))
    folder = Path(mlflow.artifacts.download_artifacts(right, dst_path=tmp_path_factory.mktemp("m")))

    class Files(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlparse(self.path)
            file = folder / url.path.rpartition("/")[2]
            is_root = parse_qs(url.query).get("path", [""])[0].strip("/") == "model"
            listing = [{"path": p.name, "is_dir": False} for p in folder.iterdir() if is_root]
            self.send_response(200 if file.is_file() or url.query else 404)
            self.end_headers()
            content = json.dumps({"files": listing}).encode()
            self.wfile.write(file.read_bytes() if file.is_file() else content)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        place = f"127.0.0.1:{server.server_port}/api/2.0/mlflow-artifacts/artifacts/model"
        yield f"http://me:{PASSWORD}@{place}"
        server.shutdown()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The specified dataset source can be interpreted")
def test_no_job_stores_the_password_in_a_uri(behind_a_password, tmp_path):
    uri, data = behind_a_password, rows(600, 0)[["a", "y"]]
    other = log_function(lambda table: expit(table["a"].to_numpy()))
    dataset = mlflow.data.from_pandas(data, source=f"{uri}/rows.csv", targets="y")
    assert check(other, dataset, baseline=uri, references=[uri]).baseline_uri == public_uri(uri)
    assert len(compare([uri, other, f"{uri}/missing"], data, "y").contenders) >= 1
    assert monitor(uri, data, "y").n_batches == 1
    assert repair(uri, data, "y", registered_model_name="r").model_uri
    assert adapt(uri, data, "y", registered_model_name="a").learned
    assert marks_in(tmp_path) == {}


@given(st.text(st.characters(codec="ascii", exclude_characters="/ \t\r\n\v\f\x1c\x1d\x1e\x1f")))
def test_any_password_leaves_a_uri(password):
    assert public_uri(f"sftp://me:{password}@host:22/m") == "sftp://host:22/m"


@pytest.mark.parametrize("name", ["api_key", "hfToken", "db-password", "conn", "headers"])
@pytest.mark.parametrize("value", [KEY, [KEY], {"Authorization": KEY}, f"x://a:{PASSWORD}@b"])
def test_a_key_is_hidden_under_any_name(name, value):
    assert not MARKS.search(json.dumps(public_params({name: value})).encode())


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("x", [f"+44 20 7946 {k:04}" for k in range(10)], True),
        ("patient", list("ABCDEFGHIJ"), True),
        ("customerId", range(0, 6000, 100), True),
        ("income", [f"{k}0000-{k}9999" for k in range(1, 12)], False),
        ("store_id", range(20), False),
        ("customer_type", list("ABCDEFGHIJ"), False),
        ("merchant", [f"shop {k}" for k in range(100)], False),
        ("sent", range(1_700_000_000, 1_700_006_000, 60), False),
    ],
)
def test_what_is_an_identifier(name, values, expected):
    assert is_identifier(pd.Series(list(values) * 30, name=name)) == expected
