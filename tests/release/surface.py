"""Run every job and list the names that a user could rely on.

Both a release and today's code run this, so it keeps to the public API.
"""

import inspect
import json
import re
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import mlflow
import numpy as np
import pandas as pd
from click.testing import CliRunner

import mlflow_gof
from mlflow_gof.cli import main
from mlflow_gof.config import Options

RIGHT, WRONG = "models:/churn/1", "models:/churn/2"
# Wide enough that the verdicts do not hang on the learner's exact numbers.
DELTA = 0.1
HAS_ADAPT = hasattr(mlflow_gof, "adapt")  # since 0.4

# So that one batch can raise the alarm. Releases without the option took the rows as independent.
INDEPENDENT = {"time": False} if "time" in Options.__dataclass_fields__ else {}


def probability(rows, wrong=False):
    logit = rows["usage"] - 0.5 * rows["age"] + (4.0 * (rows["plan"] == "free") if wrong else 0)
    return 1 / (1 + np.exp(-logit.to_numpy()))


def customers(n_rows, seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["usage", "age"])
    rows["plan"] = rng.choice(["free", "paid"], n_rows)
    return rows.assign(y=np.where(rng.random(n_rows) < probability(rows), "left", "stayed"))


def use_store(folder):
    mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
    if mlflow.get_experiment_by_name("release") is None:
        mlflow.create_experiment("release", artifact_location=(folder / "artifacts").as_uri())
    mlflow.set_experiment("release")


def _load_pyfunc(data_path):
    """MLflow's entry point for a ``loader_module``."""

    def predict(rows):
        left = probability(rows, wrong=Path(data_path).read_text() == "wrong")
        return pd.DataFrame({"left": left, "stayed": 1 - left})

    return SimpleNamespace(predict=predict)


def _register_models(folder):
    """Version 1 is right. Version 2 is wrong on the free plan, and holds the alias."""
    for kind in ("right", "wrong"):
        (folder / "kind.txt").write_text(kind)
        with mlflow.start_run():
            mlflow.pyfunc.log_model(
                "model",
                loader_module=__name__,
                data_path=str(folder / "kind.txt"),
                pip_requirements=[],
                registered_model_name="churn",
            )
    mlflow.MlflowClient().set_registered_model_alias("churn", "champion", "2")


def run_jobs(folder, options, only_documented=False):
    """Each job's result, and the surface as lists of names by kind. Every job gets ``options``."""
    use_store(folder)
    _register_models(folder)
    names, rows = defaultdict(set), customers(800, seed=0)
    gated, results = {**options, "delta": DELTA}, {}
    jobs = {
        "gof_test": lambda: mlflow_gof.gof_test(
            rows.drop(columns="y"),
            rows["y"],
            probability(rows, wrong=True),
            **{**options, "pos_label": "left"},
        ),
        "evaluate": lambda: mlflow.models.evaluate(
            WRONG,
            rows,
            targets="y",
            model_type="classifier",
            evaluators=["gof"],
            evaluator_config={"gof": options},
        ),
        "compare": lambda: mlflow_gof.compare([RIGHT, "models:/churn/3"], rows, "y", **options),
        "check": lambda: mlflow_gof.check(
            RIGHT, rows, "y", baseline=WRONG, tag=True, promote="champion", **gated
        ),
        "monitor": lambda: mlflow_gof.monitor(
            WRONG, rows, "y", batch_id="first", **gated | INDEPENDENT
        ),
        "repair": lambda: mlflow_gof.repair(WRONG, rows, "y", **options),
    }
    if HAS_ADAPT:
        jobs["adapt"] = lambda: mlflow_gof.adapt(
            WRONG, rows, "y", registered_model_name="adapted", promote="serving", **options
        )
    for job, call in jobs.items():
        with _noting_runs(names, job, folder):
            results[job] = call()
    _note_results(names, results, only_documented)
    _note_signatures(names)
    _note_flags(names)
    _note_commands(names, folder)
    return results, {kind: sorted(found) for kind, found in names.items()}


def _key_paths(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from _key_paths(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _key_paths(item, f"{path}[]")


@contextmanager
def _noting_runs(names, job, folder):
    earlier = {run.info.run_id for run in mlflow.search_runs(output_format="list")}
    yield
    for run in mlflow.search_runs(output_format="list"):
        if run.info.run_id in earlier:
            continue
        where = f"{job} child" if "mlflow.parentRunId" in run.data.tags else job
        names["metrics"].update(f"{where}: {name}" for name in run.data.metrics)
        for tag, value in run.data.tags.items():
            if tag.startswith("gof."):
                names["tags"].add(f"{where}: {re.sub(r'[0-9a-f]{32}$', '*', tag)}")
            if tag == "gof.monitor.settings":
                names["json keys"].update(_key_paths(json.loads(value), tag))
        for path in (folder / "artifacts" / run.info.run_id).glob("artifacts/gof_*"):
            name = f"{where}: {path.name}"
            names["artifacts"].add(name)
            if path.suffix == ".json":
                names["json keys"].update(_key_paths(json.loads(path.read_bytes()), name))
            elif path.suffix == ".csv":
                names["columns"].update(f"{name}: {column}" for column in pd.read_csv(path))


def _names_in_the_manual():
    """The words that the README and docs beside the running package set as code."""
    root = Path(mlflow_gof.__file__).parents[1]
    text = "\n".join(page.read_text() for page in [root / "README.md", *root.glob("docs/*.md")])
    code = re.findall(r"```.*?```|`[^`\n]+`", text, flags=re.DOTALL)
    return set(re.findall(r"[a-zA-Z]\w*", " ".join(code)))


def _note_results(names, results, only_documented):
    result, evaluation = results["gof_test"], results["evaluate"]
    returned = {job: outcome for job, outcome in results.items() if job != "evaluate"}
    returned["finding"] = result.findings[0]
    for job, outcome in returned.items():
        names["json keys"].update(_key_paths(outcome.to_dict(), f"{job}.to_dict()"))
    error = mlflow_gof.LoggingError("message", result)
    parts = {"split": result.split, "error": error}
    if hasattr(result, "calibration"):  # since 0.3
        parts |= {"calibration": result.calibration, "slope": result.calibration.slope}
        names["columns"].update(f"decision_curve: {name}" for name in result.decision_curve)
    shown = _names_in_the_manual() if only_documented else None
    for job, outcome in {**returned, **parts}.items():
        public = [name for name in dir(outcome) if shown is None or name in {*shown, "_repr_html_"}]
        names["attributes"].update(f"{job}.{name}" for name in public)
    names["metrics"].update(f"gof_test().metrics: {name}" for name in result.metrics)
    names["metrics"].update(f"evaluate().metrics: {name}" for name in evaluation.metrics)
    names["metrics"].update(f"thresholds(): {name}" for name in mlflow_gof.thresholds(DELTA))
    names["artifacts"].update(f"evaluate().artifacts: {name}" for name in evaluation.artifacts)
    names["columns"].update(f"compare().table: {name}" for name in results["compare"].table)
    version = mlflow.MlflowClient().get_model_version("churn", "1")
    names["tags"].update(f"model version: {tag}" for tag in version.tags)
    repaired = mlflow.models.get_model_info(results["repair"].model_uri)
    names["tags"].update(f"repaired model: {key}" for key in repaired.metadata)
    if HAS_ADAPT:
        adapted = mlflow.models.get_model_info(results["adapt"].model_uri)
        names["tags"].update(f"adapted model: {key}" for key in adapted.metadata)


def _note_signatures(names):
    public = {name: getattr(mlflow_gof, name) for name in mlflow_gof.__all__}
    public["spark.evaluate"] = mlflow_gof.spark.evaluate
    for method in ("fit", "score_labels"):
        public[f"Distinguisher.{method}"] = getattr(mlflow_gof.Distinguisher, method)
    for name, value in public.items():
        names["names"].add(name)
        if inspect.isclass(value):
            if issubclass(value, Exception):
                names["names"].update(f"{name} is a {base.__name__}" for base in value.__mro__[1:])
            continue
        for position, parameter in enumerate(inspect.signature(value).parameters.values()):
            ways = {
                parameter.POSITIONAL_ONLY: [f"at position {position}"],
                parameter.POSITIONAL_OR_KEYWORD: [f"at position {position}", "by keyword"],
                parameter.KEYWORD_ONLY: ["by keyword"],
            }.get(parameter.kind, [])  # **options is covered by passing each option
            if parameter.default is not parameter.empty:
                ways.append("is optional")
            names["arguments"].update(f"{name}: {parameter.name} {way}" for way in ways)


def _note_flags(names):
    for command_name, command in {"mlflow-gof": main, **main.commands}.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                forms = ["alone" if getattr(parameter, "is_flag", False) else "with a value"]
                forms += getattr(parameter.type, "choices", [])
                forms += ["repeated"] * parameter.multiple
                forms += ["is optional"] * (not parameter.required)
                names["flags"].update(f"{command_name} {flag} {form}" for form in forms)


def _note_commands(names, folder):
    data = folder / "customers.csv"
    customers(400, seed=1).to_csv(data, index=False)
    shared = "--targets y --json --distinguisher logistic --n-folds 2"
    commands = {
        "a rejection": f"evaluate --model {WRONG} --no-report",
        "a missing model": f"compare --model {RIGHT} --model models:/churn/3 --no-report",
        "a pass": f"check --model {RIGHT} --delta 0.2 --no-report",
        "a failure": f"check --model {WRONG} --delta 0.02 --no-report",
        "too few rows": f"check --model {RIGHT} --delta 0.02 --no-report",
        "an alarm": f"monitor --model {WRONG} --delta {DELTA} --batch-id first",
        "nothing to repair": f"repair --model {RIGHT} --features=",
    }
    if HAS_ADAPT:
        commands["a batch"] = f"adapt --model {WRONG} --registered-model-name adapted"
    for case, command in commands.items():
        words = [*command.split(), *shared.split(), "--data", str(data)]
        outcome = CliRunner().invoke(main, words, catch_exceptions=False)
        assert outcome.stdout, f"mlflow-gof {command}: {outcome.stderr}"
        names["exit statuses"].add(f"{words[0]} on {case}: {outcome.exit_code}")
        names["json keys"].update(_key_paths(json.loads(outcome.stdout), f"{words[0]} --json"))
