import pytest

from mlflow_gof.cli.files import read_table


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["45.5-", "3.25"], [-45.5, 3.25]),
        (["1.234,50-", "7"], [-1234.5, 7]),
        (["2-", "1"], ["2-", "1"]),
        (["12,-", "3,50"], ["12,-", "3,50"]),
    ],
)
def test_a_minus_after_an_amount_is_its_sign(tmp_path, cells, expected):
    path = tmp_path / "holdout.csv"
    path.write_text("y;balance\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells)))
    assert read_table(path, label_column="y")["balance"].tolist() == expected
