"""Many questions of one model, when each set has one member.

`join_tree.py` has the public class. Read the rest in this order:

1. `nodes.py`: the products of a plan, as a tree.
2. `messages.py`: the two messages along each of its edges, made when they are needed.
3. `decisions.py`: the way back down the tree, which gives states to the variables.
4. `solutions.py` and `samples.py` take that way to the best states, or to random ones.

`one_call.py` has the functions that ask one question, and keep nothing.
"""
