"""What a strategy leads to, what an observation is worth, and what a number decides."""
