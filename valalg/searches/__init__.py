"""Problems for branch and bound: what a node is, what bounds it, and how it is split."""
