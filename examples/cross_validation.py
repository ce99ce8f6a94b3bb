"""Choose between algorithms on a table that is too small to spare a holdout."""

import tempfile

import mlflow
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mlflow_gof import compare, gof_test

table = load_breast_cancer(as_frame=True).frame
logistic = make_pipeline(StandardScaler(), LogisticRegression())

# Copies are fitted to four folds and tested on the fifth, so all 569 rows count.
print(gof_test(table.drop(columns="target"), table["target"], GaussianNB(), cv=5))

with tempfile.TemporaryDirectory() as folder:
    mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
    mlflow.set_experiment(experiment_id=mlflow.create_experiment("cv", f"{folder}/artifacts"))
    print(compare([logistic, GaussianNB()], table, "target", cv=5))
