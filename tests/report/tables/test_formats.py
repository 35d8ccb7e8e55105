"""Users' names stay text in every format."""

import csv
import io
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

from bench.report.tables.formats import render
from bench.report.tables.latex import as_latex, escape
from bench.report.tables.table import Cell, Heading, Table
from tests.report.fake import HOSTILE, config


@pytest.fixture
def pdflatex(tmp_path):
    if not shutil.which("pdflatex"):
        (pytest.fail if os.environ.get("BENCH_REQUIRE_TOOLS") else pytest.skip)("needs pdflatex")

    def compile_tables(*tables):
        (packages,) = set(re.findall(r"\\usepackage\{.*\}", "".join(tables)))
        body = "\n\\clearpage\n".join(tables)
        (tmp_path / "paper.tex").write_text(
            f"\\documentclass{{article}}{packages}\\begin{{document}}\n{body}\n\\end{{document}}",
            encoding="ascii",
        )
        command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout
        log = (tmp_path / "paper.log").read_text(errors="replace")
        assert "Missing character" not in log
        assert r"Overfull \hbox" not in log

    return compile_tables


def test_latex_compiles(bench, hostile, pdflatex):
    commands = [["table"], ["table", "--mean", "--groups", "--published"], ["compare"]]
    tables = [bench(*command, "--format", "latex").stdout for command in commands]
    assert all(r"=a\_b \& 50\% \#1 \$x" in table for table in tables)
    pdflatex(*tables)


def test_latex_compiles_with_any_character_at_the_start_of_a_row(pdflatex):
    characters = [chr(code) for code in (*range(0x500), *range(0x2000, 0x2270), 0x1F600)]
    names = [*characters[:128], *map("".join, zip(*[iter(characters)] * 8, strict=False))]
    rows = [[Cell(name)] for name in names]
    pdflatex(as_latex(Table("All", [Heading("Name")], [rows[:128], rows[128:]])))


def test_latex_compiles_with_booktabs_alone(pdflatex):
    pdflatex(as_latex(Table("One", [Heading("Name")], [[[Cell("x")]]])).replace(",graphicx", ""))


def test_latex_keeps_names_recognisable():
    assert escape("Müller's λ--x 中") == r"M\"{u}ller's $\lambda$-{}-x {[}U+4E2D{]}"


def test_markdown_keeps_its_columns(bench, hostile):
    text = bench("table", "--groups", "--format", "md").stdout
    lines = [line for line in text.splitlines() if line.startswith("|")]
    assert [len(re.findall(r"(?<!\\)\|", line)) for line in lines] == [8] * 4
    assert not re.search(r"(?<!\\)[<$_]", text)


def test_csv_holds_no_formula(bench, hostile):
    for command in (["table", "--groups"], ["compare"]):
        lines = list(csv.reader(io.StringIO(bench(*command, "--format", "csv").stdout)))
        assert f"'{HOSTILE}" in lines[1]
        assert not any(cell.startswith("=") for line in lines for cell in line)
    record = {"a": "\t=1", "b": "@x", "c": "-1+2", "d": -0.5, "e": "x\r=1"}
    _, line = csv.reader(io.StringIO(render("csv", [], [record]), newline=""))
    assert line[:5] == ["'\t=1", "'@x", "'-1+2", "-0.5", "x\r=1"]


def test_text_holds_no_control_characters(bench, fake):
    fake.add(config("a\x1b[2J\nb"), [80])
    assert "a [2J b" in bench("table").stdout


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.texts, self.links, self.bold = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)
        if self.lasttag == "b" and data.strip():
            self.bold.append(data)


def test_the_page_is_self_contained_and_names_stay_text(bench, hostile, rows):
    assert bench("report").stdout.strip() == str(bench.out / "report.html")
    page = Page(bench.out / "report.html")
    assert {HOSTILE, "82.0", "± 2.8", "Comparisons", "Provenance"} <= set(page.texts)
    assert set(page.bold) == {"82.0"}
    (compared,) = rows("compare")
    assert f"{100 * compared['low']:+.1f} to {100 * compared['high']:+.1f}" in page.texts
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in page.links)
    assert sum(link.startswith("data:") for link in page.links) == 6
    assert "is a folder" in bench.refuses("report", "--to", bench.out)
