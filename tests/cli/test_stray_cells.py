"""A far cell is found in the file itself, before the rectangle around it is allocated."""

import io

import pytest

from mlflow_gof.cli.files import extent, read_table, workbook
from mlflow_gof.errors import GofError

from .test_workbooks import ROWS, SHEET, edited, every_format, ods, openpyxl, saved, xls, xlsx

TITLE = "Q1 & 第二"


def xlsx_with(row, column):
    book = openpyxl.load_workbook(io.BytesIO(xlsx(**{TITLE: ROWS})))
    book[TITLE].cell(row, column, "x")
    return saved(book)


def xls_with(row, column):
    return xls(first=ROWS, **{TITLE: [*ROWS, *[[]] * (row - 4), [None] * (column - 1) + [1]]})


def ods_with(row, column, value='office:value-type="float" office:value="1"'):
    far = (
        f'<table:table-row table:number-rows-repeated="{row - 4}"><table:table-cell/>'
        "</table:table-row><table:table-row>"
        f'<table:table-cell table:number-columns-repeated="{column - 1}"/>'
        f"<table:table-cell {value}/></table:table-row></table:table>"
    )
    content = edited(ods(a=ROWS), "content.xml", b"</table:table>", far.encode())
    name = f'table:name="{TITLE.replace("&", "&amp;")}"'
    return edited(content, "content.xml", b'table:name="a"', name.encode())


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "holdout").write_bytes(content)
        return read_table(tmp_path / "holdout", label_column="y", wanted=["p"])

    return read


@pytest.mark.parametrize(
    ("write", "row", "column", "address"),
    [
        (xlsx_with, 1_048_576, 90, "CL1048576"),
        (xlsx_with, 1_048_576, 26, "Z1048576"),
        (xlsx_with, 400, 16_384, "XFD400"),
        (ods_with, 1_048_102, 90, "CL1048102"),
        (ods_with, 400, 16_384, "XFD400"),
        (xls_with, 20_000, 256, "IV20000"),
    ],
)
def test_a_stray_cell_is_named_before_its_sheet_is_loaded(
    read, monkeypatch, write, row, column, address
):
    real = workbook.CalamineWorkbook

    class Unloaded:
        def __init__(self, stream):
            assert write is xlsx_with
            self.sheets_metadata = real.from_filelike(stream).sheets_metadata

    Unloaded.from_filelike = Unloaded
    monkeypatch.setattr(workbook, "CalamineWorkbook", Unloaded)
    with pytest.raises(GofError, match=f"sheet '{TITLE}' spans .* stray cell at {address}\\."):
        read(write(row, column))


def test_a_far_cell_with_only_a_format_is_ignored_in_ods(read):
    assert read(ods_with(1_048_102, 90, 'table:style-name="a"')).shape == (2, 3)


def test_cells_with_no_address_follow_each_other(read):
    far = b'<row r="1048576">' + b"<c/>" * 27 + b"<c><v>1</v></c></row></sheetData>"
    with pytest.raises(GofError, match="stray cell at AB1048576"):
        read(edited(xlsx(a=ROWS), SHEET, b"</sheetData>", far))


@every_format
def test_a_sparse_table_with_a_note_beside_it_is_read_at_any_size(read, monkeypatch, write):
    monkeypatch.setattr(extent, "_ALWAYS_READ_CELLS", 0)
    header = ["y", "p", *(f"word{j}" for j in range(60)), *[None] * 30, "note"]
    rows = [[k % 2, 0.5, *[None] * k, 1] for k in range(60)]
    rows[0] += [None] * 89 + ["checked"]
    assert read(write(a=[header, *rows])).shape == (60, 63)


@every_format
def test_the_cell_that_is_named_is_the_one_outside_the_table(read, monkeypatch, write):
    monkeypatch.setattr(extent, "_ALWAYS_READ_CELLS", 0)
    with pytest.raises(GofError, match="stray cell at GS2"):
        read(write(a=[["y", "p"], [0, 0.5, *[None] * 198, 1], *[[1, 0.5]] * 5]))
    with pytest.raises(GofError, match="stray cell at A203"):
        read(write(a=[["y", "p"], [0, 0.5], *[[None]] * 200, [1]]))


@every_format
def test_a_full_sheet_over_the_limit_is_not_blamed_on_a_cell(read, monkeypatch, write):
    monkeypatch.setattr(extent, "_ALWAYS_READ_CELLS", 0)
    monkeypatch.setattr(extent, "MAX_SHEET_CELLS", 8)
    with pytest.raises(GofError, match="3 rows and 3 columns, over the limit of 8 cells"):
        read(write(a=[["y", "p", "x"], [1, 2, 3], [0, 2, 3]]))
