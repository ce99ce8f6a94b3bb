"""Store what a user of a release would keep, and what the release itself read from it.

Run as ``python -m tests.release.write_stored CODE STORE``, with CODE first on the path.
"""

import json
import sys
from importlib import import_module
from itertools import accumulate
from pathlib import Path

import mlflow
import numpy as np

import mlflow_gof

from . import since_0_3, since_0_4, since_0_5
from .surface import DELTA, HAS_ADAPT, RIGHT, WRONG, customers, probability, run_jobs

# Both series have two batches: one with the ID "first", and then second_batch().
SERIES = {"live": RIGHT, "alarmed": WRONG}
LEDGER_BATCHES, LONG_SERIES = 2, 7  # so that the long series has three ledgers
QUICK = {"targets": "y", "delta": DELTA, "n_folds": 2, "report": False}


def private_module(*names):
    """The first that has a file in the package. An editable install would offer today's too."""
    package = Path(mlflow_gof.__file__).parent
    name = next(name for name in names if (package / f"{name}.py").exists())
    return import_module(f"mlflow_gof.{name.replace('/', '.')}")


def either(owner, name, old_name):
    return getattr(owner, name, None) or getattr(owner, old_name, None)


def series_module():
    return private_module("tracking/series", "registry/series")


def stored_series(name):
    series = series_module()
    return series.Series.find(series.digest(None, None, None, name), 0.05, None)


def period_sums():
    series = stored_series("dated")
    return (series.course() if hasattr(series, "course") else series.tracks()["day"].sums).to_dict()


def sums_by_time():
    return {name: track.to_dict() for name, track in stored_series("two times").tracks().items()}


def wealth_by_class():
    return either(stored_series("rare"), "state", "standing").by_class


def second_batch():
    return customers(200, seed=2)


def unseen_rows():
    return customers(200, seed=3)


def bets():
    """The evidence for fixed wins, which no learner has a part in."""
    betting = private_module("monitoring/e_process", "stats/betting")
    process = either(betting, "EProcess", "Wealth")
    wins = np.random.default_rng(0).random((3, 50))
    log_e = [betting.log_e_values(batch, DELTA) for batch in wins]
    if process is None:  # as in 0.1
        return {"log_e": np.ravel(log_e).tolist(), "path": list(betting.log_evidence_path(log_e))}
    path = list(accumulate(log_e, process.after, initial=process()))[1:]
    return {"log_e": np.ravel(log_e).tolist(), "path": [w.log_evidence for w in path]}


def chart(run_id):
    """The latest value at each step of a series' metrics."""
    client, paths = mlflow.MlflowClient(), {}
    for name in client.get_run(run_id).data.metrics:
        history = sorted(client.get_metric_history(run_id, name), key=lambda m: m.timestamp)
        latest = {metric.step: metric.value for metric in history}
        paths[name] = [latest[step] for step in sorted(latest)]
    return paths


def content(artifact):
    loaded = artifact.content
    if isinstance(loaded, dict | str):
        return loaded
    if not hasattr(loaded, "to_csv"):
        return list(loaded.size)
    # Cell by cell, since a float's last digit does not survive pandas' parser.
    return loaded.astype(object).where(loaded.notna(), None).to_dict("list")


def declared_options():
    """Every option of the release, at its default but for fewer folds, which saves time."""
    rows = customers(100, seed=0)
    result = mlflow_gof.gof_test(
        None, rows["y"], probability(rows), pos_label="left", n_folds=2, report=False
    )
    # A result does not list label_list, MLflow's spelling of classes.
    return {**result.to_dict()["options"], "pos_label": None, "report": True, "label_list": None}


def _write_series():
    mlflow_gof.monitor(RIGHT, customers(200, seed=1), batch_id="first", **QUICK)
    series = {}
    for name, model in SERIES.items():
        status = mlflow_gof.monitor(model, second_batch(), **QUICK)
        assert (status.alarm, status.n_batches) == (name == "alarmed", 2), status
        series[name] = {"status": status.to_dict(), "chart": chart(status.run_id)}
    return series


def add_to_long_series(seed):
    rows = customers(60, seed)
    rows["p"] = probability(rows, wrong=True)
    options = {**QUICK, "delta": None, "predictions": "p", "pos_label": "left", "series": "long"}
    return mlflow_gof.monitor(None, rows, batch_id=f"day {seed}", **options)


def rich_rows(n_rows, seed):
    """With weights, and every kind of column that a repaired model encodes."""
    rows, rng = customers(n_rows, seed), np.random.default_rng(seed)
    rows["joined"] = rng.choice([f"{day}/01/2024" for day in range(1, 29)], n_rows)
    rows["note"] = [f"called {k} times" for k in rng.integers(200, size=n_rows)]
    return rows.assign(w=rng.integers(1, 4, n_rows))


def _write_since_0_2():
    series_module().LEDGER_BATCHES = LEDGER_BATCHES
    status = [add_to_long_series(seed) for seed in range(LONG_SERIES)][-1]
    rows, weighted = rich_rows(800, seed=4), {"sample_weights": "w", "n_folds": 2}
    uri = mlflow_gof.repair(WRONG, rows, "y", **weighted).model_uri
    predictions = mlflow.pyfunc.load_model(uri).predict(rich_rows(50, 5).drop(columns="y"))
    return {
        "long_series": {"status": status.to_dict(), "chart": chart(status.run_id)},
        "rich_repair": {"uri": uri, "predictions": predictions.to_dict("list")},
    }


def _write_since_0_3():
    batches = range(since_0_3.N_BATCHES)
    dated = [since_0_3.add_to_dated_series(k, batch_id=f"week {k}") for k in batches][-1]
    rare = [since_0_3.add_to_rare_series(k) for k in batches][-1]
    assert (dated.time, dated.alarm, rare.alarm) == ("day", False, False), (dated, rare)
    uri = mlflow_gof.repair(RIGHT, since_0_3.curved_rows(0), "y", time="day", n_folds=2).model_uri
    return {
        "dated_series": {
            "status": dated.to_dict(),
            "chart": chart(dated.run_id),
            "sums": period_sums(),
        },
        "rare_series": {
            "status": rare.to_dict(),
            "chart": chart(rare.run_id),
            "by_class": wealth_by_class(),
        },
        "repair_in_time": {
            "uri": uri,
            "predictions": since_0_3.predict_curved(uri).to_dict("list"),
        },
    }


def _write_since_0_4():
    status = [since_0_4.add_to_series_with_two_times(k) for k in range(since_0_3.N_BATCHES)][-1]
    assert (status.time, status.alarm) == ("day", False), status
    count = since_0_4.N_ADAPTED
    last = [since_0_4.learn(k, batch_id=f"fortnight {k}") for k in range(count)][-1]
    steps = chart(last.run_id)
    # The release takes the next step too, for reference. Moving the alias back undoes it.
    uris = {
        "stored": last.model_uri,
        "continued": since_0_4.learn(count).model_uri,
        "afresh": since_0_4.learn(count, "afresh").model_uri,
    }
    mlflow.MlflowClient().set_registered_model_alias("live", "serving", str(count))
    return {
        "two_times": {
            "status": status.to_dict(),
            "chart": chart(status.run_id),
            "sums": sums_by_time(),
        },
        "adapted": {
            "outcome": last.to_dict(),
            "chart": steps,
            "predictions": {kind: since_0_4.predict(uri).tolist() for kind, uri in uris.items()},
        },
    }


def _write_since_0_5():
    last = [since_0_5.learn(k) for k in range(since_0_5.HELD + 1)][-1]
    assert last.held_back, last
    confirmed = since_0_5.learn(since_0_5.HELD + 1)  # for reference; moving the alias undoes it
    assert "is confirmed by this batch" in confirmed.reason, confirmed
    mlflow.MlflowClient().set_registered_model_alias("braked", "serving", str(since_0_5.HELD + 1))
    uris = {"held": last.model_uri, "confirmed": confirmed.model_uri}
    predictions = {kind: since_0_4.predict(uri).tolist() for kind, uri in uris.items()}
    return {"held_back": {"uri": last.model_uri, **predictions}}


def write(store):
    options = declared_options()
    results, surface = run_jobs(store, options, only_documented=True)
    evaluation = results.pop("evaluate")
    evaluation.save(store / "evaluation")
    more = _write_since_0_2() if "segments" in options else {}
    more |= _write_since_0_3() if "time" in options else {}
    more |= _write_since_0_4() if HAS_ADAPT else {}
    more |= _write_since_0_5() if "training_data" in options else {}
    repaired = mlflow.pyfunc.load_model(results["repair"].model_uri)
    return {
        **more,
        "options": options,
        "surface": surface,
        "evaluation": {
            "metrics": evaluation.metrics,
            "artifacts": {name: content(item) for name, item in evaluation.artifacts.items()},
        },
        "version_tags": mlflow.MlflowClient().get_model_version("churn", "1").tags,
        "series": _write_series(),
        "series_format": getattr(series_module(), "FORMAT_VERSION", 1),
        "bets": bets(),
        "repaired": {
            "uri": results["repair"].model_uri,
            "predictions": repaired.predict(unseen_rows().drop(columns="y")).to_dict("list"),
        },
    }


if __name__ == "__main__":
    code, store = map(Path, sys.argv[1:])
    record = write(store)
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "mlflow_gof":
            assert Path(module.__file__).is_relative_to(code), f"Not the release's: {module}"
    (store / "record.json").write_text(json.dumps(record))
