"""What Windows lacks, simulated in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

IMPORT_EVERY_TEST = """
import importlib, multiprocessing, pathlib, sys

sys.modules.update(resource=None, fcntl=None)
context = multiprocessing.get_context
multiprocessing.get_context = lambda method=None: context({None: None, "spawn": "spawn"}[method])
multiprocessing.get_all_start_methods = lambda: ["spawn"]
for path in pathlib.Path("tests").rglob("test_*.py"):
    importlib.import_module(".".join(path.with_suffix("").parts))
"""

PRINT_A_REPORT = """
from valalg.testing import LawResult, Report

law = LawResult(name="≤_α", formula="a ≤ b implies a ⊗ c ≤ b ⊗ c", source="A4", status="failed",
                inputs={"a": "雨"})
print(law, Report((law,)), sep="\\n")
"""


def run(program, encoding="utf-8"):
    environment = os.environ | {"PYTHONIOENCODING": encoding, "PYTHONUTF8": "1"}
    command = [sys.executable, "-"]
    ended = subprocess.run(
        command, input=program.encode(), cwd=ROOT, env=environment, capture_output=True
    )
    assert ended.returncode == 0, ended.stderr.decode(encoding)
    return ended.stdout.decode(encoding)


def test_the_tests_import_nothing_that_only_unix_has():
    assert run(IMPORT_EVERY_TEST + "print('imported')").strip() == "imported"


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_report_prints_in_any_encoding(encoding):
    printed = run(PRINT_A_REPORT, encoding)
    assert printed.count("a <= b implies a * c <= b * c") == 2
    assert r"a = '\u96e8'" in printed


def test_a_report_keeps_its_symbols_where_it_can():
    assert run(PRINT_A_REPORT).count("a ≤ b implies a ⊗ c ≤ b ⊗ c") == 2
