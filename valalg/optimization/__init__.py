"""The front door: `optimize`, its answer, and the last checks on that answer."""
