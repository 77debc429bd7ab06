"""The paper: ordered valuation algebras, and fusion over sets of them. It knows no optimiser.

Read in this order:

1. `algebra/protocols.py`: the four methods of an algebra, and the axioms A1 to A5.
2. `algebra/sets.py`: combining, marginalizing and pruning sets of valuations.
3. `reference.py`: the whole algorithm, in 25 lines.
4. `planning/`: the order of elimination.
5. `coverings/`: pruning further than ``max``, with a known loss.
6. `fusion/`: `solve`, which is the reference made fast.
7. `propagation/`: `JoinTree`, which answers many questions of one model.

Apart from those, `tracing/` finds out what an algebra's methods compute.
"""
