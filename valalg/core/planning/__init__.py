"""Planning a variable elimination from the scopes alone, before any valuation is touched.

Start with `plans`, which turns an order into a tree of buckets, the `steps`. Then:

- `ordering` gets that order from the caller's choice: one of the `heuristics`, one of the
  `decompositions`, or `best`, which searches by `tilting` and by annealing `trees` of products.
- `products` says how the steps are carried out, with large ones fused.
- `slices` chooses variables to fix when a plan does not fit in memory.
"""
