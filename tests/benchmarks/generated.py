"""The generated models: those of the data folder if it has them, and else some of the same sizes.

Models that are drawn here have no reference values, so nothing can contradict one.
"""

import functools
import itertools
from pathlib import Path

import numpy as np

from instances import limid
from tests.benchmarks.harness import DATA

DRAWN = Path(__file__).resolve().parents[2] / "build" / "generated"
# fmt: off
# The rows of the paper's Table 1, as d, c, ω_D and ω_C.
TABLE1 = [
    (5, 8, 12, 16), (5, 8, 16, 16), (5, 8, 8, 16), (10, 8, 12, 16), (10, 8, 16, 16), (10, 8, 8, 16),
    (10, 28, 12, 16), (10, 28, 16, 16), (10, 28, 16, 64), (10, 28, 32, 16), (10, 28, 32, 32),
    (10, 28, 32, 64), (10, 28, 64, 64), (10, 28, 8, 16), (20, 8, 12, 16), (20, 8, 16, 16),
    (20, 8, 16, 64), (20, 8, 32, 32), (20, 8, 32, 64), (20, 8, 64, 64), (20, 8, 8, 16),
    (10, 78, 16, 16), (10, 78, 32, 16), (20, 58, 12, 16), (20, 58, 16, 16), (20, 58, 8, 16),
    (30, 38, 12, 16), (30, 38, 16, 16), (30, 38, 8, 16), (30, 88, 12, 16), (30, 88, 8, 16),
    (50, 48, 12, 16), (50, 48, 8, 16),
]
# fmt: on
LOOPS = [(5, 2), (8, 2), (8, 3), (15, 2), (15, 3), (30, 2), (30, 3)]  # variables and states


def diagram_of(shape, seed):
    d, c, decision_cells, chance_cells = shape
    return limid.generators.random_diagram(
        d, c, decision_cells=decision_cells, chance_cells=chance_cells, seed=seed
    )


def _diagrams(folder):
    yield "file", "lower", "upper", "proved_by"
    for (row, shape), seed in itertools.product(enumerate(TABLE1, 1), range(5)):
        limid.write(diagram_of(shape, 1000 * row + seed), folder / f"{row:02}-{seed}.bifxml")
        yield f"{row:02}-{seed}.bifxml", "", "", ""


def _credal_text(count, size, seed):
    """Each variable has up to three of the four before it as parents, and a vertex per state."""
    draw, scopes, rows = np.random.default_rng([count, size, seed]), [], []
    for own in range(count):
        parents = sorted(draw.permutation(range(max(0, own - 4), own))[: draw.integers(2, 4)])
        scopes.append([len(parents) + 1, *parents, own])
        for centre in draw.dirichlet([1] * size, size ** len(parents)):
            vertices = 0.8 * centre + 0.2 * draw.dirichlet([1] * size, size)
            rows.append([vertices.size, *vertices.flat])
    lines = [["V-CREDAL"], [count], [size] * count, [count], *scopes, *rows]
    return "\n".join(" ".join(map(str, line)) for line in lines)


def _credal_networks(folder):
    yield "file", "target", "evidence", "state", "lower", "upper", "how"
    (folder / "loops").mkdir(exist_ok=True)
    for seed, (count, size) in itertools.product(range(2), LOOPS):
        name = f"loops/loops-{count}x{size}-{seed}.uai"
        (folder / name).write_text(_credal_text(count, size, seed))
        yield name, count - 1, "", 0, "", "", "attained"
        yield name, count - 4, f"{count - 1}=0", 0, "", "", "attained"


def _folder(name, index, write):
    if (DATA / name / index).exists():
        return DATA / name
    if not (DRAWN / name / index).exists():
        (DRAWN / name).mkdir(parents=True, exist_ok=True)
        lines = ["\t".join(map(str, line)) + "\n" for line in write(DRAWN / name)]
        (DRAWN / name / index).write_text("".join(lines))
    return DRAWN / name


table1 = functools.partial(_folder, "table1", "expected.tsv", _diagrams)
loops = functools.partial(_folder, "credal", "loops.tsv", _credal_networks)
