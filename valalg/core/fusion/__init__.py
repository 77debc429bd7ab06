"""The solver: the fusion of `valalg.core.reference`, with arrays, coverings and limits.

Start at `run` in `loop.py`, which makes the products of a plan in turn. `buckets.py` does the work
of one, `results.py` recovers the choices, and `solving.py` has `solve`. The other files can wait:

- `products.py` and `rows.py` pair the members of two sets, and choose the rows of a policy.
- `restating.py` and `single_states.py` put awkward sets in a form that the loop takes.
- `narrow.py` and `lookahead.py` limit the width of sets, and prune them by bounds.
- `approximating.py` lets the caller replace each product by a simpler one.
- `slicing.py` runs the loop on each slice of a problem that does not fit.
- `overrun.py` words what happens when floats underflow or overflow.
"""
