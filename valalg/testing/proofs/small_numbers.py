"""Looking for a counterexample in small numbers, which a reader can check by hand."""

from collections.abc import Iterator

import numpy as np

from valalg.core.tracing.terms import in_order
from valalg.testing.proofs.formulas import Formula, evaluated, unknowns_of

# A counterexample is looked for among the first few of these, and then among more and more.
_SMALL_NUMBERS = [0, 1, 2, -1, 0.5, 3, -2, 4, 0.25, 0.75, 5, 10, -3, -0.5, 0.125, 100]
_POOL_SIZES = 2, 4, 8, 16
_DRAWS = 20_000  # from each pool
_TRIED = 5  # of a pool's solutions, since rounding may make a few only seem to be
_BESIDE_CONSTANTS = 6  # small numbers in the last pool


def small_solutions(formula: Formula) -> Iterator[dict[str, float]]:
    """Yield small numbers that satisfy a formula in floats. Its own constants are tried last."""
    names, draw = unknowns_of(formula), np.random.default_rng(0)
    constants = {part.detail for part in in_order([formula]) if part.operator == "number"}
    pools = [_SMALL_NUMBERS[:size] for size in _POOL_SIZES]
    with_constants = [*_SMALL_NUMBERS[:_BESIDE_CONSTANTS], *map(float, sorted(constants))]
    pools.append(list(dict.fromkeys(with_constants)))
    for pool in map(np.array, pools):
        ranks = draw.integers(len(pool), size=(_DRAWS, len(names)))
        (holds,) = evaluated([formula], dict(zip(names, pool[ranks].T, strict=True)))
        found = np.unique(ranks[np.broadcast_to(holds, _DRAWS)], axis=0)
        for row in found[found.sum(axis=1).argsort(kind="stable")][:_TRIED]:
            yield dict(zip(names, pool[row].tolist(), strict=True))
