"""The README and the manual's scripts and commands run as shown. Sphinx runs the doctests."""

import doctest
import functools
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import valalg
from instances import limid
from tests.testing.broken import BY_LAW

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = "\n".join(
    path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
)


def test_the_readme_example():
    blocks = re.findall(r"```pycon\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    example = doctest.DocTestParser().get_doctest("\n".join(blocks), {}, "README", None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize(
    "line",
    sorted(
        set(
            re.findall(
                r"(?m)(?:^(?:\$ )?|&& )valalg ((?:solve|map|pareto|credal|check) docs/.*)", PAGES
            )
        )
    ),
)
def test_commands(command, monkeypatch, line):
    monkeypatch.chdir(ROOT)
    status, out, errors = command(*shlex.split(line))
    assert (status, bool(out), errors) == (0, True, "")


@pytest.mark.parametrize("name", ["pigs", "workers", "plots", "sensitivity"])
def test_scripts(name, tmp_path):
    if draws := name in ("plots", "sensitivity"):
        pytest.importorskip("matplotlib")
    out = subprocess.check_output(
        [sys.executable, DOCS / "examples" / f"{name}.py"], cwd=tmp_path, text=True
    )
    expected = {
        "pigs": (DOCS / "examples" / "pigs.out").read_text(),
        "workers": "0.666667 True\n",
        "plots": "",
        "sensitivity": "",
    }
    assert out == expected[name]
    assert (tmp_path / f"{name}.png").exists() == draws


def test_the_map_of_the_paper_points_at_things_that_exist():
    table = (DOCS / "paper.md").read_text("utf-8").split("|---|---|---|")[1].split("\n\n")[0]
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parent.rglob("test_*.py"))
    for name in re.findall("`(.*?)`", table):
        if name.startswith("test_"):
            assert f"def {name}(" in tests
        elif "/" in name:
            assert (ROOT / name).exists()
        else:
            first, *rest = name.split(".")
            assert functools.reduce(getattr, rest, {"valalg": valalg, "limid": limid}[first])
    assert set(re.findall('"(.*?)"', table)) <= {law.split(" [")[0] for law in BY_LAW}
    mentioned = re.findall(
        r"\d+", " ".join(line.split("|")[1] for line in table.strip().splitlines())
    )
    assert set(map(str, range(1, 39))) <= set(mentioned)


@pytest.mark.parametrize("page", sorted(DOCS.glob("gallery/*.md")), ids=lambda path: path.stem)
def test_gallery_pages_are_short(page):
    code = re.findall(r"```{testcode}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    assert (len(code) == 1 and code[0].count("\n") < 50) or page.stem == "index"
