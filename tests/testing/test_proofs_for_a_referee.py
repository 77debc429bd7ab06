"""`report.smtlib()` under a second solver, and `valalg check --prove`."""

import re
import textwrap

import cvc5
import numpy as np
import pytest

from instances import limid, semiring
from tests.engine.test_last_word import Integral
from tests.testing.provable import TWELVE, single
from valalg.testing import prove_algebra

NOT_ASSOCIATIVE = np.array([[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 1, 2], [0, 1, 2, 3]])
# cvc5 does not finish Einstein's nested quotients.
SUBJECTS = {name: row[:2] for name, row in TWELVE.items() if name != "Einstein"} | {
    "a ratio scale": (limid.LimidAlgebra(), {"parts": 2}),
    "a scale of costs": (semiring.MinPlus(), {"where": lambda x: True}),
    "a log scale": (semiring.MaxSum(), {"where": lambda x: True}),
    "roots": (single(np.hypot, np.max), {}),
    "listed": (semiring.MaxMin(), {"cells": range(4)}),
    "listed, not closed": (semiring.SumProduct(), {"cells": range(3)}),
    "listed, unlawful": (single(lambda x, y: NOT_ASSOCIATIVE[x, y], np.max), {"cells": range(4)}),
}


def answers_of_cvc5(text):
    solver = cvc5.Solver(cvc5.TermManager())
    parser = cvc5.InputParser(solver)
    parser.setStringInput(cvc5.InputLanguage.SMT_LIB_2_6, text, "obligations")
    said = ""
    while not (command := parser.nextCommand()).isNull():
        said += command.invoke(solver, parser.getSymbolManager())
    return said.splitlines()


@pytest.mark.parametrize("name", SUBJECTS)
def test_cvc5_agrees(name):
    algebra, options = SUBJECTS[name]
    report = prove_algebra(algebra, **options)
    text = report.smtlib()
    laws, answers = re.findall(r"; (.*)\n\(set-logic", text), answers_of_cvc5(text)
    assert set(answers) <= {"sat", "unsat"}
    refuted = {law for law, answer in zip(laws, answers, strict=True) if answer == "sat"}
    assert refuted == set(report.failed)
    decided = {law.name[:2] for law in report.results if law.status != "undecided"}
    assert {law[:2] for law in laws} >= decided


def test_the_text_names_what_it_does_not_cover():
    text = prove_algebra(Integral()).smtlib()
    assert "; A3 distributivity: undecided. marginalize_cells reads the axes." in text
    assert text.isascii()


@pytest.fixture
def check(command, tmp_path, request):
    def run(source, target, *flags):
        path = tmp_path / f"module_{abs(hash((request.node.name, source)))}.py"
        path.write_text(textwrap.dedent(source))
        return command("check", f"{path}:{target}", *flags)

    return run


MOMENTS = "from instances.limid.criteria.variance import Moments\n"
DRAWS = "from hypothesis import strategies as st\nfrom valalg.testing import tables\n"


@pytest.mark.parametrize(
    ("more", "target", "flags"),
    [
        ("from numpy import where\nfrom valalg.tables import cells", "Moments", ["--parts", "3"]),
        ("parts = 3", "Moments", []),
        ("def where(p, u, s): return p >= 0", "Moments", []),
        (DRAWS + "def valuations(x): return st.tuples(*[tables(x)] * 3)", "Moments", []),
        ("class Mine(Moments):\n    directions = 'max', 'max', 'max'", "Mine", []),
        ("it = {'algebra': Moments(), 'parts': 3, 'cells': [(0, 0, 0)]}", "it", []),
    ],
)
def test_the_command_finds_the_domain(check, more, target, flags):
    status, out, _ = check(MOMENTS + more, target, "--prove", *flags)
    assert (status, out.splitlines()[-1]) == (0, "PROVED: 11 proved")


def test_the_command_fails_unless_all_is_proved(check, tmp_path):
    source = """
        from instances.semiring import SumProduct
        from tests.engine.test_last_word import Integral
        class Signed(SumProduct):
            def where(self, x): return True
    """
    saved = tmp_path / "obligations.smt2"
    status, out, _ = check(source, "Signed", "--prove", "--smtlib", str(saved))
    assert (status, "A4 monotone combination: failed" in out) == (1, True)
    assert "sat" in answers_of_cvc5(saved.read_text())
    assert check(source, "Integral", "--prove")[0] == 1
    assert check(source, "SumProduct", "--prove", "--time-limit", "0")[0] == 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--prove"], "parts="),
        (["--parts", "3"], "need --prove"),
        (["--prove", "--only", "A1"], "drop --only"),
        (["--prove", "--parts", "3", "--smtlib", "absent/folder/x"], "cannot write"),
    ],
)
def test_the_commands_errors(check, flags, cause):
    status, _, errors = check(MOMENTS, "Moments", *flags)
    assert (status, cause in errors, errors.count("\n")) == (2, True, 1)
