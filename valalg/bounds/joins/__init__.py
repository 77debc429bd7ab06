"""The bound that any table algebra has."""
