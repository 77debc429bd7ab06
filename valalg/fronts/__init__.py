"""Pareto fronts of vectors that add, pruned by bounds."""
