"""Sums of tables, with some variables maximised and the others summed."""
