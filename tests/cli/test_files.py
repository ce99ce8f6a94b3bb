import gzip
import io
import os
import zipfile

import numpy as np
import pandas as pd
import pytest

from mlflow_gof.cli.files import parquet, read_table, source
from mlflow_gof.data import limits
from mlflow_gof.data.labels import loose
from mlflow_gof.errors import GofError, GofWarning

pytestmark = pytest.mark.filterwarnings("error::mlflow_gof.errors.GofWarning")

CSV = "y,p,city\nNA,0.25,Zürich\n007,0.5,São Paulo\n"
SEMICOLONS = CSV.replace(",", ";").replace(".", ",")
TABLE = {"y": ["NA", "007"], "p": [0.25, 0.5], "city": ["Zürich", "São Paulo"]}
FRAME = pd.DataFrame(TABLE)
LONG = "y,p\n" + "a,0.5\n" * 300  # longer than the sample that the layout is found from


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "holdout"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        frame = read_table(path, **{"label_column": "y", "wanted": ["p"], **settings})
        return frame.astype(object).where(frame.notna(), None).to_dict("list")

    return read


def zipped(text):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("holdout.csv", text)
    return stream.getvalue()


def column(cells, delimiter="\t"):
    return f"y{delimiter}p\n" + "".join(f'a{delimiter}"{cell}"\n' for cell in cells)


SAME_TABLE = {
    **{name: CSV.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "a header like Parquet": "PAR1 export\n" + CSV,
    "tabs": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "semicolons": SEMICOLONS,
    "sep line": "\ufeffsep=;\r\n" + SEMICOLONS,
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "title": "Holdout, March, final\n\n" + CSV,
    "title of two lines": '\r\n"Holdout\r\nMarch",,\r\n\r\n' + CSV,
    "title that names a column": "Target,y\n" + CSV,
    "empty rows": CSV.replace("\n", "\n\n,,\n  \n") + "\x1a",
    "empty columns": CSV.replace("\n", ",,\n"),
    "empty columns in the data only": CSV.replace("\n", ",\n").replace("city,", "city"),
    "empty columns in the header only": CSV.replace("city", "city,,"),
    "spaces": CSV.replace(",", " ,\xa0"),
    "space before a quote": CSV.replace("Zürich", ' "Zürich" '),
    "header case": CSV.replace("y,p", "Y, P"),
    "repeated header": CSV + "\ufeffy,p,city\n",
    "gzip": gzip.compress(SEMICOLONS.encode("utf-16")),
    "json lines": FRAME.to_json(orient="records", lines=True) + "\n\n",
    "json comment": "// March\n" + FRAME.to_json(orient="records", lines=True),
    "json array": FRAME.to_json(orient="records", indent=2).encode("utf-16"),
    "parquet": FRAME.rename(columns={"p": "P "}).set_axis([7, 3]).to_parquet(),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_table(read, form):
    assert read(SAME_TABLE[form]) == TABLE


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "+2", "-3"], [1, 2, -3]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["1.5", "", "NA", "#N/A", "null", "-inf"], [1.5, None, None, None, None, -np.inf]),
        (["0,5", "1,5E-3", "N/A"], [0.5, 0.0015, None]),
        (["12.3%", "100 %", "0"], [0.123, 1.0, 0.0]),
        (["1,234.5", "12"], [1234.5, 12.0]),
        (["1.234,5", "\u22122"], [1234.5, -2.0]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["1\xa0234,5", "1"], [1234.5, 1.0]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["$1,200.50", "($3.00)"], [1200.5, -3.0]),
        (["TRUE", "false", ""], [True, False, None]),
        *(
            (cells, cells)
            for cells in (
                ["[0.2, 0.8]", "[0.5, 0.5]"],
                ["01.02.2024", "2024-02-01"],
                ["NA", "EU"],
                ["0x1F", "12"],
                ["$1", "€1"],
                ["12345678901234567890123", "1"],
                ["two\nlines", "one"],
            )
        ),
    ],
)
def test_cells(read, cells, expected):
    found = read(column(cells))["p"]
    assert found == expected
    assert list(map(type, found)) == list(map(type, expected))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["10", "2", "1.0", "1,0", "-1"], [10, 2, 1, 1, -1]),
        (["0.5", "", "1"], [0.5, None, 1]),
        (["None", " null ", "", "1"], ["None", "null", None, "1"]),
        (["007", "7"], ["007", "7"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
    ],
)
def test_labels(read, cells, expected):
    assert read("y;p\n" + "".join(f"{cell};1\n" for cell in cells))["y"] == expected


@pytest.mark.parametrize(
    ("content", "settings", "expected"),
    [
        (column(["1,234"]), {"decimal": ","}, [1.234]),
        (column(["1,234"]), {"decimal": "."}, [1234]),
        (column(["1.234"], ","), {}, [1.234]),
        ('y,p,q\na,"1,234",0.5\n', {}, [1234]),
        ("y;p;q\na;1.234;0,5\n", {}, [1234]),
        ("y;p;q\na;1,234;0,5\n", {}, [1.234]),
        ("y:p\na:1\n", {"delimiter": ":"}, [1]),
        ("y\tp\na\t1\n", {"delimiter": "\\t"}, [1]),
        ("y,p\na,007\nb,NA\nc,\n", {"text_columns": ["p"]}, ["007", "NA", None]),
        ("y,P,p\na,1,2\n", {}, [2]),
        ("y,p\na,1.234\nb,-\n", {}, [1.234, None]),
        ("y,p\na,Łódź\n".encode("cp1250"), {"encoding": "cp1250"}, ["Łódź"]),
        (
            "y,p,город\na,Тверь,1\n".encode("cp1251"),
            {"wanted": ["p", "город"], "encoding": "cp1251"},
            ["Тверь"],
        ),
        (LONG + "a,12%\n", {"text_columns": ["p"]}, ["0.5"] * 300 + ["12%"]),
        ((LONG + "a,1\xa0\n").encode("cp1252"), {}, [0.5] * 300 + [1]),
        ('{"y":1,"p":[0.2,0.8]}\n{"y":0}\n', {}, [[0.2, 0.8], None]),
        ('{"y":1,"p":"007"}\n{"y":0,"p":"12"}\n', {}, ["007", "12"]),
        (pd.DataFrame({"y": [1], "p": [7]}).to_parquet(), {"text_columns": ["p"]}, ["7"]),
    ],
    ids=lambda value: repr(value)[:24] if isinstance(value, str) else "",
)
def test_context_and_settings_decide_the_values(read, content, settings, expected):
    assert read(content, **settings)["p"] == expected


@pytest.mark.parametrize("settings", [{}, {"sep": ";", "decimal": ","}])
def test_floats_survive_exactly(read, settings):
    values = np.random.default_rng(0).random(500) ** 9
    assert read(pd.DataFrame({"y": 1, "p": values}).to_csv(**settings))["p"] == list(values)


def test_headers_take_the_wanted_unicode_form(read):
    assert list(read("y,cafe\u0301\n1,2\n", wanted=["café"])) == ["y", "café"]


@pytest.mark.parametrize("header", ["P Churn", "p-churn", "P.churn", "p__churn"])
def test_words_of_a_header_may_be_joined_in_any_way(read, header):
    assert read(f"Title\ny,{header}\n1,2\n", wanted=["p_churn"]) == {"y": [1], "p_churn": [2]}


def test_an_exact_header_wins_and_two_loose_ones_are_refused(read):
    assert read("y,P Churn,p_churn\n1,2,3\n", wanted=["p_churn"])["p_churn"] == [3]
    with pytest.raises(GofError, match="could each be 'p_churn'"):
        read("y,P Churn,p-churn\n1,2,3\n", wanted=["p_churn"])


def test_a_minus_sign_is_part_of_a_header(read):
    assert list(read("y,P -1,P 1\n1,2,3\n", wanted=["p_1", "p_-1"])) == ["y", "p_-1", "p_1"]


def test_a_value_is_not_taken_for_an_absent_header(read):
    assert read("answer,x\nN,1\nY,2\nN,3\n") == {"answer": ["N", "Y", "N"], "x": [1, 2, 3]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG + "a,high\n", "'p'.*read as text, because of 'high'"),
        ("y,p,x,x\na,1,2,3\n", r"x \(column 4\)"),
        ("y,p\na,Plzeň\n".encode("cp1250"), "Plzeò.*--encoding"),
        ("y,p\na,Łódź\n".encode("cp1250"), "£ódŸ.*--encoding"),
        (CSV.replace("NA", "a").replace("007", "a").encode() + b"a,1,K\xf6ln\n", "--encoding"),
        ("y,p,city\na,1,Москва\n".encode("cp1251"), "--encoding"),
    ],
    ids=["stray text", "repeated name", "shared letters", "other letters", "mixed", "unused text"],
)
def test_warnings(read, content, message):
    with pytest.warns(GofWarning, match=message):
        assert set(read(content)["y"]) == {"a"}


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "empty"),
        ("\n \n", {}, "empty"),
        ("y,p\n", {}, "no rows"),
        (",,\n,,\n", {}, "no rows"),
        ("[]", {}, "no rows"),
        ("Title\n\ny,p\na,1\nb,0,5\n", {}, "line 5 has 3 cells"),
        ("y,p\na,0,5\nb,0,5\n", {}, "line 2 has 3 cells"),
        (LONG + "b\n", {}, "line 302 has 1 cells"),
        ('y,p\na,"x\nb,z\nc,z\n', {}, "quote on line 2"),
        (LONG + 'a,"x\nb,"z"\nc,z\n', {}, "quote on line 302"),
        ("y,p,p\na,1,2\n", {}, "could each be 'p'"),
        ("y,P,p \na,1,2\n", {}, "could each be 'p'"),
        (column(["1,234", "12,345"]), {}, "--decimal"),
        (column(["1.234"], ";"), {}, "--decimal"),
        (column(["0.5", "0,5"]), {}, "mixes"),
        (column(["50%", "40"]), {}, "mixes"),
        ("y p\na 1\n", {}, "--delimiter"),
        (CSV, {"delimiter": ";"}, "--delimiter"),
        (CSV, {"delimiter": "::"}, "--delimiter"),
        (CSV, {"decimal": ";"}, "--decimal"),
        (CSV, {"encoding": "ansi-ish"}, "--encoding"),
        (CSV, {"sheet": "a"}, "--sheet"),
        (CSV.encode("cp1252"), {"encoding": "utf8"}, "not text in utf8.*--encoding"),
        (CSV.encode() + "a,1,Köln\n".encode("cp1252"), {"wanted": ["city"]}, "ZÃ¼rich.*--encoding"),
        ("y,p\na,Жижица\n".encode("cp1251"), {}, "--encoding"),
        (bytes(range(1, 256)) + b"\0", {}, "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "readable xlsx, xls or ods"),
        (gzip.compress(CSV.encode())[:-9], {}, "cut short"),
        (FRAME.to_parquet()[:-9], {}, "Parquet"),
        (zipped(CSV), {}, "Unpack"),
        ('{"y":1}\n\n{"y":', {}, "line 3"),
        ('{"y":1,"y":0}\n', {}, "repeats the key 'y'"),
        ("[[1,2]]", {}, "not a JSON object"),
        (FRAME.to_json(), {}, "one JSON object"),
    ],
    ids=lambda value: repr(value)[:24] if isinstance(value, str) else "",
)
def test_refusals(read, content, settings, message):
    with pytest.raises(GofError, match=message):
        read(content, **settings)


@pytest.mark.parametrize(("name", "message"), [("absent", "no such file"), ("", "a directory")])
def test_paths_that_are_not_files(tmp_path, name, message):
    with pytest.raises(GofError, match=message):
        read_table(tmp_path / name)


@pytest.mark.skipif(os.name == "nt", reason="needs sparse files")
def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as stream:
        stream.truncate(source.MAX_BYTES + 1)
    with pytest.raises(GofError, match="limit of 10 GB"):
        read_table(tmp_path / "huge")


@pytest.mark.parametrize(
    ("module", "limit", "content"),
    [
        (source, "MAX_BYTES", gzip.compress(LONG.encode())),
        (source, "MAX_DOCUMENT_BYTES", pd.concat([FRAME] * 50).to_json(orient="records")),
        (parquet, "MAX_PARQUET_VALUES", pd.DataFrame({"y": [0] * 2000}).to_parquet()),
    ],
    ids=["gzip", "json", "parquet"],
)
def test_unpacked_sizes_are_limited(read, monkeypatch, module, limit, content):
    monkeypatch.setattr(module, limit, 1000)
    with pytest.raises(GofError, match="over the limit"):
        read(content)


@pytest.mark.parametrize(
    "content",
    [CSV, FRAME.to_parquet(), FRAME.to_json(orient="records"), '{"y":1,"p":1}\n{"y":1,"q":1}\n'],
    ids=["csv", "parquet", "json", "json with new keys"],
)
def test_columns_are_limited(read, monkeypatch, content):
    monkeypatch.setattr(limits, "MAX_COLUMNS", 2)
    with pytest.raises(GofError, match=r"^The table has 3 columns"):
        read(content)


@pytest.mark.parametrize("decimal", [".", ","])
def test_a_column_reads_the_same_among_many(read, decimal):
    kinds = [
        *(["1", "2"], ["1 234", "NA"], ["1e3", "2"], ["inf", "1"], ["0.5", ""], ["0,5", "1"]),
        *(["1.234", "2"], ["1,234", "2"], ["1,234.5", "1"], ["1.234,5", "1"], ["1,234,567", "1"]),
        *(["5%", "0"], ["5%", "40"], ["$1", "$2"], ["€1", "€2"], ["true", "NA"], ["", ""]),
        *(["a", " b "], ["9" * 30, "1"], ["01.02.2024", "1-2"], ["0.5", "0,5"], ["e", "E"]),
    ]

    def table(columns):
        frame = pd.DataFrame({f"x{j}": cells for j, cells in enumerate(columns)}).assign(y="a")
        return list(map(repr, read(frame.to_csv(sep="\t", index=False), decimal=decimal).values()))

    assert table(kinds * 300)[:-1] == [table([cells])[0] for cells in kinds] * 300


def test_full_width_digits_are_digits_and_other_wide_text_stays(read):
    wide = str.maketrans({chr(code): chr(code + 0xFEE0) for code in range(0x21, 0x7F)})
    rows = [["1", "0.25", "-12", "A1", "2025/01/31"], ["0", "0.5", "3", "B2", "2025/02/01"]]
    text = "y,p,n,code,day\n" + "\n".join(",".join(c.translate(wide) for c in r) for r in rows)
    table = read(text)
    assert (table["p"], table["n"]) == ([0.25, 0.5], [-12, 3])
    assert table["day"] == ["2025/01/31", "2025/02/01"]
    assert table["code"] == ["A1".translate(wide), "B2".translate(wide)]
    assert [loose(label) for label in table["y"]] == [1, 0]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("cell", ["a;b;c;d", str([0.25] * 300), 'He said; "no", a|b', "Ü", "½ €"])
def test_what_the_cells_hold_decides_neither_the_delimiter_nor_the_encoding(read, delimiter, cell):
    text = pd.DataFrame({"p": [cell] * 40, "y": 1}).to_csv(sep=delimiter, index=False)
    assert read(text) == {"p": [cell] * 40, "y": [1] * 40}
