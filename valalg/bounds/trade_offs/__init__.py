"""Bounds on a score of several expectations."""
