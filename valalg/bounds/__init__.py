"""Upper bounds, each for one form of question."""
