"""Bounds on a sum of tables that is too wide to eliminate."""
