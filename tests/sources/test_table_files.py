"""However a table is saved, it gives the same data or a message that names the ambiguity."""

import csv
import io
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.errors import BenchError
from bench.sources.formats.files import read_file
from bench.sources.formats.sheet import Column, Reading
from bench.sources.tables.values import category_key, fitting_marks, parse_numbers
from tests.tables import load, people, write


def as_text(columns, separator=",", **options):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n", **options)
    writer.writerows([list(columns), *zip(*columns.values(), strict=True)])
    return text.getvalue()


def respelled(name, spell):
    return people() | {name: [spell(value) for value in people()[name]]}


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


PLAIN = as_text(people())
HEADER, BODY = PLAIN.split("\n", 1)
SAME = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": as_text(people(), "\t").encode("utf-16"),
    "UTF-32": PLAIN.encode("utf-32"),
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "semicolons and decimal commas": as_text(respelled("income", german), ";"),
    "quoted decimal commas": as_text(respelled("income", german)),
    "thousands commas": as_text(respelled("income", "{:,}".format)),
    "thousands spaces": as_text(respelled("income", lambda v: german(v).replace(".", "\u202f"))),
    "exponents": as_text(respelled("income", "{:.10E}".format)),
    "title": "Survey, spring\n\n" + PLAIN,
    "padded title": "Survey,,,,,,\n,,,,,,\n" + PLAIN,
    "separator line": "sep=;\n" + as_text(people(), ";"),
    "empty rows": PLAIN.replace("\n", "\n\n,,,,,,\n  \n"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "header in capitals": f"{HEADER.upper()}\n{BODY}",
    "padding": PLAIN.replace(",", " , "),
    "all quoted": as_text(people(), quoting=csv.QUOTE_ALL),
    "columns reversed": as_text(dict(reversed(people().items()))),
    "pandas index": as_text({"": range(0, 240, 2)} | people()),
    "pandas index read back": as_text({"Unnamed: 0": range(0, 240, 2)} | people()),
    "one label in capitals": PLAIN.replace("cat", "CAT", 1),
    "one decomposed accent": PLAIN.replace("ü", unicodedata.normalize("NFD", "ü"), 1),
    "split codes": as_text(respelled("split", {"train": 0.0, "val": 1.0, "test": 2.0}.get)),
    "spaces": as_text(people(), " "),
    "aligned with spaces": as_text(
        respelled("city", lambda v: v.replace(" ", "\xa0")), "|"
    ).replace("|", "  \t "),
    "R's row names": f"{HEADER}\n"
    + "".join(f"{n},{row}\n" for n, row in enumerate(BODY.splitlines())),
    "a column twice": as_text(people() | {"AGE": people()["age"], "Y": people()["y"]}),
    "split synonyms": PLAIN.replace("val", "Validation"),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_resaved_table_is_the_same_data(tmp_path, variant):
    content = SAME[variant]
    (tmp_path / "saved.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    expected = load(write(tmp_path, people())).fingerprint
    assert load(tmp_path / "saved.csv").fingerprint == expected


def test_windows_1252_gets_a_warning_and_other_code_pages_must_be_named(tmp_path, warnings):
    path = tmp_path / "saved.csv"
    line = people()["city"].index("Zürich") + 2
    for other in (PLAIN.replace("Zürich", "Цюрих").encode("cp1251"), PLAIN.encode() + b"\xff,"):
        path.write_bytes(other)
        with pytest.raises(BenchError, match=rf"Line ({line}|122) is not utf-8.*data\.encoding"):
            load(path)
    path.write_bytes(PLAIN.encode("cp1252"))
    assert load(path).fingerprint == load(write(tmp_path, people())).fingerprint
    assert len(warnings) == 1 and "Windows-1252" in warnings[0] and "Zürich" in warnings[0]
    assert load(path, encoding="cp1252").fingerprint == load(write(tmp_path, people())).fingerprint
    with pytest.raises(BenchError, match="name a text encoding"):
        load(path, encoding="zip")


@pytest.mark.parametrize(("separator", "mark"), [(";", "."), (";", ","), ("\t", "."), (",", ",")])
def test_decimals_or_thousands_is_never_guessed(tmp_path, separator, mark):
    table = people() | {"income": [f"1{mark}{200 + 3 * row}" if row else "7" for row in range(120)]}
    path = tmp_path / "saved.csv"
    path.write_text(as_text(table, separator))
    with pytest.raises(BenchError, match=r"Line 3, column 'income' holds '1.203'.*data\.decimal"):
        load(path)
    for decimal, unit in ((mark, 1000), (".,".replace(mark, ""), 1)):
        income = [(1200 + 3 * row) / unit if row else 7 for row in range(120)]
        expected = load(write(tmp_path, people() | {"income": income}))
        assert load(path, decimal=decimal).fingerprint == expected.fingerprint


def test_other_columns_settle_the_decimal_mark(tmp_path):
    ages = [990 + 7 * row for row in range(120)]
    path = tmp_path / "saved.csv"
    path.write_text(as_text(respelled("income", german) | {"age": map(german, ages)}, ";"))
    assert load(path).fingerprint == load(write(tmp_path, people() | {"age": ages})).fingerprint


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "file is empty"),
        ("x,y,a\n", "header but no rows"),
        ("x,y,a\n1,0,0\n\n2,1\n", r"Line 4 has 2 cell\(s\), and the header has 3"),
        ('x,y,a\n"two\nlines",0,0\n2,5,1,0\n', "Line 4 has 4 cell"),
        ("x,y,a,\n2,5,1,0\n", "Line 2 has 4 cell"),
        ("x,y,a,Y\n1,0,0,1\n", "2 columns are named 'y', and they differ.*'y#1'"),
        ("x,y,a\n2,5,1,0\n2,7,0,1\n", "first cells repeat, so they are not row names"),
        ("x y a\n" + "1 0 1\n" * 40 + "1 0 \n", "Line 42 has 2 cell"),
        ('{"y": 1, "a": 0}\n{"y": 1,\n', "Line 2 is not valid JSON"),
        ('{"y": 1, "a": 0, "y": 2}', "the key 'y' has two values"),
        ('{"y": 1, "a": 0}\n[1, 0]', "Line 2 is no JSON object"),
        ('// exported\n{"y": 1, "a": 0}', "Line 1 is not valid JSON"),
        ("PAR1 and no more", "truncated or damaged"),
        ('x,y,a\n1,0,0\n"open,1,0\n2,1,1\n', "Line 3 opens a quote"),
        ("x,y,a\n1,0,0\nx,y,a\n", "Line 3 repeats the header"),
        ("x,y,a\n1\0,0,0\n", "Line 2 holds a NUL"),
        ("PK\3\4", "compressed file is truncated"),
        ("cap,ring,odor\nx,y,a\n", "no column 'y': line 1.*'cap', 'ring', 'odor'.*data.label"),
        (",x,label,a\n7,1,2,3\n", "no column 'y': line 1"),
        ("text\tlabel\nb, c, d, e, f\t1\ng\t0\nh\t1\ni\t0\nj\t0\n", "line 1.*'text', 'label'"),
    ],
)
def test_a_broken_file_is_refused(tmp_path, content, message):
    (tmp_path / "broken.csv").write_text(content)
    with pytest.raises(BenchError, match=rf"broken\.csv: .*{message}"):
        load(tmp_path / "broken.csv")


@pytest.mark.parametrize("texts", [['"Hi" he said', "b", "c"], ['"open', "b", 'closed"']])
def test_quotes_in_unquoted_tab_separated_text_lose_no_row(tmp_path, texts):
    path = tmp_path / "glue.tsv"
    path.write_text("text\ty\n" + "".join(f"{text}\t1\n" for text in texts))
    assert read_file(path, Reading(print, ["y"]))["text"].cells == texts


@given(st.lists(st.text('ab ,;"\né', max_size=8), min_size=1), st.sampled_from(",;\t|"))
def test_any_quoted_text_comes_back(tmp_path_factory, texts, separator):
    path = tmp_path_factory.mktemp("quoted") / "text.csv"
    path.write_bytes(as_text({"text": texts, "y": [1] * len(texts)}, separator).encode())
    assert read_file(path, Reading(print, ["y"]))["text"].cells == [text.strip() for text in texts]


@given(st.lists(st.floats(-1e12, 1e12), min_size=1))
def test_numbers_come_back_under_either_mark(values):
    for mark, spell in ((".", repr), (".", "{:,}".format), (",", german)):
        cells = list(map(spell, values))
        assert mark in fitting_marks(Column("x", cells, []))
        assert parse_numbers(cells, mark).tolist() == values


def test_malformed_numbers_are_not_numbers():
    for cell in ("1_2", "1,23", "0,123", "1 2", "1.2.3", "12%"):
        assert np.isnan(parse_numbers([cell], ".")).all()


def test_categories_merge_only_by_spelling():
    assert {category_key(cell) for cell in ("10", "10.0", "1e1", "+10")} == {"10"}
    distinct = ["1", "10", "-1", "C", "C++", "none", "9007199254740992", "9007199254740993"]
    assert len(set(map(category_key, distinct))) == len(distinct)
