"""The manual's commands run, or at least parse, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from typer.main import get_command

from bench import registry
from bench.cli.app import build_app, main
from bench.recipe import Recipe
from tests.conftest import ROOT

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("results/**/*.md")),
]
# In this order, in one folder, as a reader would. Other pages need data, a cluster or a package.
RUNNABLE = [
    "README.md",
    *(
        f"docs/{page}.md"
        for page in (
            "sweeps",
            "reports",
            "export",
            "gsr",
            "formats",
            "methods",
            "levelling",
            "sharing",
        )
    ),
]
NEEDS_MORE = re.compile(r"FILE|--cluster|--data-root|\.npz|\.py|--datasets \S+\.csv")


def name(page):
    return str(page.relative_to(ROOT))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (re.match(r"(?:\w+=\S+ )*python -m bench (.*?)(?: > \S+)?$", line) for line in lines)
    return [match[1] for match in found if match and "[--" not in match[1]]


@pytest.mark.slow
def test_the_commands_that_need_nothing_else_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for page in RUNNABLE:
        runnable = [line for line in commands(ROOT / page) if not NEEDS_MORE.search(line)]
        assert runnable, page
        for line in runnable:
            assert main(shlex.split(line, comments=True)) == 0, (line, capsys.readouterr().err)
    capsys.readouterr()
    (example,) = blocks(ROOT / "docs/export.md", "python")
    exec(example, {})
    assert capsys.readouterr().out == "['0-2', '0-2']\n"


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=name)
def test_every_command_has_the_flags_that_the_manual_gives_it(page):
    for line in commands(page):
        command, arguments = get_command(build_app()), shlex.split(line, comments=True)
        while hasattr(command, "commands"):
            command = command.commands[arguments.pop(0)]
        assert command.make_context(line, arguments).args == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / Path(file) if file else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in anchors, link


@pytest.mark.slow
def test_the_tutorials_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (method,) = blocks(ROOT / "docs/join.md", "python")
    Path("half_balanced.py").write_text(method)
    for line in commands(ROOT / "docs/compare.md") + commands(ROOT / "docs/join.md"):
        if not re.match(r"data download|run --suite", line):
            assert main(shlex.split(line)) == 0, (line, capsys.readouterr().err)
    shown = capsys.readouterr().out
    assert "\\toprule" in shown and "half-balanced" in shown and "Elo" in shown


def explanations(command):
    yield command.name, command.help
    yield from ((own.name, own.help) for own in command.params if not own.hidden)
    for own in getattr(command, "commands", {}).values():
        yield from explanations(own)


def test_every_command_flag_and_setting_is_explained_in_sentences():
    kinds = registry.methods, registry.inferences, registry.adjustments, registry.datasets
    settings = [Recipe, *(cls.Params for kind in kinds for cls in kind().values())]
    described = [(key, own.description) for cls in settings for key, own in cls.settable().items()]
    for key, text in [*explanations(get_command(build_app())), *described]:
        assert re.fullmatch(r"[A-Z].*\.", (text or "").partition("\n\n")[0], re.S), key


def test_the_leaderboards_page_is_what_the_command_prints(bench):
    printed = bench("leaderboard", "--suite=core", "--format=md").stdout.splitlines()
    page = (ROOT / "results/suite/README.md").read_text("utf-8").splitlines()
    assert [line for line in page if line.startswith("|")] == [
        line for line in printed if line.startswith("|")
    ]
