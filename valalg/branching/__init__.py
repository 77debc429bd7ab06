"""Best-first branch and bound, on one core or many."""
