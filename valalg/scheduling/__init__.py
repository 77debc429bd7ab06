"""Who runs when: the record of the best answer, turns of methods, and the one scheduler."""
