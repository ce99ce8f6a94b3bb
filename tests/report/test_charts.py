"""A chart's SVG and PNG, read back as a browser would."""

import csv
import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.image import imread

from mlflow_gof.report.artifacts import csv_bytes
from mlflow_gof.report.charts import ACROSS, BLUE, RED, Axis, Chart, Mark, apart
from mlflow_gof.report.pages import as_svg
from mlflow_gof.report.png import as_png


def drawn(marks, x=None, y=None):
    chart = Chart(marks, x or Axis(), y or Axis(), (400, 300))
    return ElementTree.fromstring(as_svg(chart))


def lines(svg):
    found = (line.get("points").split() for line in svg.findall(f"{{*}}polyline[@stroke='{BLUE}']"))
    return [[tuple(map(float, point.split(","))) for point in line] for line in found]


def test_a_point_lies_at_the_ticks_that_name_its_values():
    svg = drawn([Mark("line", [0, 2, 4], [-10, 30, 20])])
    texts = {text.text: text for text in svg.findall("{*}text")}
    ((_, middle, last),) = lines(svg)
    # A label's baseline is 4 pixels under its tick.
    assert middle == pytest.approx((float(texts["2"].get("x")), float(texts["30"].get("y")) - 4))
    assert last == pytest.approx((float(texts["4"].get("x")), float(texts["20"].get("y")) - 4))
    assert last > middle
    assert last[1] > middle[1]


def test_a_missing_value_breaks_a_line_and_a_rule_spans_the_axis():
    intervals = Mark("line", apart([1, 2], [1, 2]), apart([0, 1], [3, 4]))
    first, second, rule = lines(drawn([intervals, Mark("dashes", ACROSS, 1)]))
    assert first[0][0] == first[1][0] < second[0][0] == second[1][0]
    assert rule[0][0] < first[0][0] < second[0][0] < rule[1][0]
    assert rule[0][1] == rule[1][1] == second[0][1]


@pytest.mark.parametrize("values", [[0.0], [1e-9, 1e-9], [np.nan], [np.inf, 1.0], [None, 2.0]])
def test_values_without_a_range_are_drawn_within_the_picture(values):
    svg = drawn([Mark("line and dots", np.arange(len(values)), values)], Axis(is_count=True))
    assert all(0 < x < 400 and 0 < y < 300 for line in lines(svg) for x, y in line)
    assert "nan" not in ElementTree.tostring(svg, "unicode")


def test_users_text_stays_text():
    name = "</text><script>&東京"
    svg = drawn([Mark("dots", 1, 0, label=name)], y=Axis(ticks={0: name}))
    assert [text.text for text in svg.iterfind(".//{*}text")].count(name) == 2


def test_a_png_has_each_dot_where_the_svg_has_it():
    marks = [Mark("dots", [0, 1], [5, 2]), Mark("dots", 3, 4, RED, "$x^$")]
    chart = Chart(marks, Axis(), Axis(), (400, 300))
    picture = imread(io.BytesIO(as_png(chart, chart)))
    assert picture.shape[:2] == (600, 1600)
    dots = drawn(marks).findall("{*}circle")
    assert len(dots) == 4
    for dot in dots:
        x, y = (round(2 * float(dot.get(name))) for name in ("cx", "cy"))
        assert to_hex(picture[y, x]) == to_hex(picture[y, x + 800]) == dot.get("fill")


def test_a_tick_whose_text_would_overlap_is_left_out():
    ticks = {0.5: "first", 0.51: "second", 0.9: "third"}
    svg = drawn([Mark("dots", [0, 1], 0)], Axis(ticks=ticks), Axis(ticks={}))
    assert [text.text for text in svg.findall("{*}text")] == ["first", "third"]


def test_a_control_character_is_spelled_out():
    chart = Chart([Mark("line", [0, 1], [0, 1], label="live\vscore")], Axis(), Axis(), (300, 200))
    assert r"live\x0bscore" in ElementTree.fromstring(as_svg(chart)).itertext()


@pytest.mark.parametrize("line_end", ["\r", "\n", "\r\n"])
def test_a_line_end_in_a_cell_starts_no_row(line_end):
    cell = f"first{line_end}=2+2"
    written = csv_bytes(pd.DataFrame({"note": [cell]})).decode()
    assert list(csv.reader(io.StringIO(written, newline=""))) == [["note"], [cell]]
