import datetime
import io
import zipfile

import pytest

from mlflow_gof.cli.files import read_table, source
from mlflow_gof.data import limits
from mlflow_gof.errors import GofError, GofWarning

openpyxl = pytest.importorskip("openpyxl")

TABLE = {"y": ["NA", "007"], "p": [0.25, 0.5], "city": ["Zürich", "São Paulo"]}
ROWS = [list(TABLE), *map(list, zip(*TABLE.values(), strict=True))]
FORMULA = [["y", "p"], [1, "=1/2"]]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "holdout"
        path.write_bytes(content)
        frame = read_table(path, **{"label_column": "y", "wanted": ["p"], **settings})
        return frame.astype(object).where(frame.notna(), None).to_dict("list")

    return read


def saved(book):
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def edited(content, part, old, new):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as before, zipfile.ZipFile(stream, "w") as after:
        assert old in before.read(part).replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
        for name in before.namelist():
            data = before.read(name).replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
            after.writestr(name, data.replace(old, new) if name == part else data)
    return stream.getvalue()


def xlsx(formats=(), hidden=(), **sheets):
    book = openpyxl.Workbook()
    for k, (title, rows) in enumerate(sheets.items()):
        sheet = book.create_sheet(title, k)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for cell, number_format in formats:
            sheet[cell].number_format = number_format
    book.active = len(sheets)
    return saved(book)


def xls(hidden=(), **sheets):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        sheet.visibility = int(title in hidden)
        for k, row in enumerate(rows):
            for j, value in enumerate(row):
                is_date = isinstance(value, datetime.date)
                style = xlwt.easyxf(num_format_str="DD/MM/YYYY" if is_date else "General")
                sheet.write(k, j, xlwt.Formula(value[1:]) if str(value)[0] == "=" else value, style)
    return saved(book)


def ods(hidden=(), **sheets):
    pytest.importorskip("odf")
    from odf import opendocument, style, table

    def cell(value):
        if isinstance(value, datetime.date):
            return table.TableCell(valuetype="date", datevalue=value.isoformat())
        if isinstance(value, int | float):
            return table.TableCell(valuetype="float", value=value)
        if value and value[0] == "=":
            return table.TableCell(formula=f"of:{value}")
        return table.TableCell(**{"valuetype": "string", "stringvalue": value} if value else {})

    book = opendocument.OpenDocumentSpreadsheet()
    for title, rows in sheets.items():
        look = style.Style(name=title, family="table")
        look.addElement(style.TableProperties(display=str(title not in hidden).lower()))
        book.automaticstyles.addElement(look)
        book.spreadsheet.addElement(sheet := table.Table(name=title, stylename=look))
        for values in rows:
            sheet.addElement(row := table.TableRow())
            for value in values:
                row.addElement(cell(value))
    return saved(book)


every_format = pytest.mark.parametrize("write", [xlsx, xls, ods])


@every_format
@pytest.mark.parametrize(
    ("sheets", "settings"),
    [
        ({"notes": [["Read me"]], "data": [["Holdout"], [], *([None, *r] for r in ROWS)]}, {}),
        ({"data": [*ROWS[:2], [], ["007 ", "0,5", "São Paulo"]]}, {}),
        ({"old": ROWS[:2], "new": ROWS, "hidden": ["old"]}, {}),
        ({"a": ROWS[:2], "b": ROWS, "hidden": ["b"]}, {"sheet": "B"}),
        ({"sums": [["=1/2"]], "data": ROWS}, {}),
    ],
    ids=["title", "number as text", "hidden sheet", "named sheet", "formula on another sheet"],
)
def test_every_form_gives_the_same_table(read, write, sheets, settings):
    assert read(write(**sheets), **settings) == TABLE


@every_format
@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        ([7, 8], {}, [7, 8]),
        ([7, "x"], {"text_columns": ["p"]}, ["7", "x"]),
        ([datetime.date(2024, 2, 1)], {}, ["2024-02-01"]),
        ([datetime.datetime(2024, 2, 1, 6)], {}, ["2024-02-01 06:00:00"]),
        ([1.234, "#N/A"], {}, [1.234, None]),
    ],
)
def test_cells(read, write, cells, settings, expected):
    found = read(write(a=[["y", "p"], *([1, cell] for cell in cells)]), **settings)
    assert repr(found["p"]) == repr(expected)


@every_format
def test_text_among_numbers_gives_a_warning(read, write):
    with pytest.warns(GofWarning, match="'p'.*read as text, because of 'about 5'"):
        assert read(write(a=[["y", "p"], *[[1, 0.5]] * 9, [1, "about 5"]]))["p"][0] == "0.5"


@every_format
def test_a_header_may_be_a_number(read, write):
    assert list(read(write(a=[["y", 0, 1], [1, 0.25, 0.75]]))) == ["y", "0", "1"]


def test_a_code_keeps_the_zeros_that_it_is_shown_with(read):
    rows = [[], [None, "y", "p"], [None, 1, 7]]
    assert read(xlsx([("C3", "000"), ("F9", "000")], a=rows)) == {"y": [1], "p": ["007"]}


@every_format
@pytest.mark.parametrize(
    ("sheets", "settings", "message"),
    [
        ({"a": []}, {}, "empty"),
        ({"a": [], "b": ROWS}, {"sheet": "a"}, "no rows"),
        ({"a": ROWS[:1]}, {}, "no rows"),
        ({"train": ROWS, "test": ROWS}, {}, "'train', 'test'.*--sheet"),
        ({"data": ROWS}, {"sheet": "date"}, "Did you mean 'data'"),
    ],
)
def test_refusals(read, write, sheets, settings, message):
    with pytest.raises(GofError, match=message):
        read(write(**sheets), **settings)


@every_format
def test_a_file_that_is_cut_short_is_refused(read, write):
    with pytest.raises(GofError, match="not a whole, readable"):
        read(write(a=ROWS)[:700])


@pytest.mark.parametrize(("write", "place"), [(xlsx, "cell B2"), (ods, "a cell of sheet 'a'")])
def test_a_formula_with_no_value_is_refused(read, write, place):
    with pytest.raises(GofError, match=f"formula in {place}"):
        read(write(a=FORMULA))


def test_a_formula_with_no_value_in_xls_gives_a_warning(read):
    with pytest.warns(GofWarning, match="no values under 'p'.*formulas"):
        read(xls(a=FORMULA))


def test_a_stored_zero_counts_only_if_it_was_calculated(read):
    content = edited(xlsx(a=FORMULA), SHEET, b"<v/>", b"<v>0</v>")
    with pytest.raises(GofError, match="formula in cell B2"):
        read(content)
    assert read(edited(content, "xl/workbook.xml", b'fullCalcOnLoad="1"', b""))["p"] == [0]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (b"><f>1/2</f><v>0.5</v>", 0.5),
        (b'><f t="shared" si="0"/><v>0.5</v>', 0.5),
        (b' t="str"><f>""</f><v></v>', None),
        (b' t="e"><f>1/0</f><v>#DIV/0!</v>', None),
    ],
)
def test_a_formula_gives_its_saved_value(read, cell, expected):
    assert read(edited(xlsx(a=FORMULA), SHEET, b"><f>1/2</f><v/>", cell))["p"] == [expected]


def test_understated_dimensions_cut_nothing_off(read):
    assert read(edited(xlsx(a=ROWS), SHEET, b'ref="A1:C3"', b'ref="A1"')) == TABLE


def test_a_far_cell_counts_only_if_it_has_a_value(read):
    book = openpyxl.load_workbook(io.BytesIO(xlsx([("XFD1048576", "0.0")], a=ROWS)))
    assert read(saved(book)) == TABLE
    book["a"]["XFD1048576"] = 1
    with pytest.raises(GofError, match="spans 1,048,576 rows and 16,384 columns"):
        read(saved(book))


@every_format
@pytest.mark.parametrize(
    ("module", "limit"), [(source, "MAX_DOCUMENT_BYTES"), (limits, "MAX_COLUMNS")]
)
def test_sizes_are_limited(read, monkeypatch, write, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(GofError, match="the limit"):
        read(write(a=ROWS))
