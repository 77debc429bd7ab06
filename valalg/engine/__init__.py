"""What runs the methods of `optimize`. It knows no family of methods.

Start at `method.py`, for what a method is, and then `scheduler.py`, which gives out the turns.

- `question.py` and `scores.py` hold what the caller asked. `tasks.py` adds the best answer so far.
- `views.py` restates a question as a special kind of problem. `last_word.py` then checks the
  answer in the caller's own algebra.
- `anytime.py` and `best.py` share out the time, and keep the answer true whenever a run stops.
- `branching/` is branch and bound, and `rows/` applies it to the rows of policies.
- `tabular.py`, `arcs.py`, `recogniser.py`, `polynomials.py` and `linearity.py` find out what a
  table algebra computes.
- `fusing.py`, `patience.py` and `masks.py` are small tools that several families share.
"""
