"""Proving the laws of a table algebra, where the rest of the kit tries them on random inputs.

Start at `obligations`, which states each law on tables of a few cells, and says why that is enough.
Then `prover` decides each one, in a *domain* that turns it into a formula:

- `reals` is for all real cells that meet a condition. `arithmetic` gives traced terms their
  meaning there, and z3 decides the formula as `smtlib` has written it.
- `listed` is for a finite set of cells, and tries them all. `lookups` lets it trace an algebra that
  looks its results up in an array.

`tracing` shows that the methods work cell by cell, and `replay` confirms each counterexample,
which `small_numbers` tries to keep simple.
"""
