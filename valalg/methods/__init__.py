"""The methods of :func:`valalg.optimize`, and what one of your own is made from."""

from valalg.errors import NotApplicableError
from valalg.methods.rounds import DEFAULT
from valalg.scheduling.method import Method, Turn
from valalg.scheduling.tasks import Task

__all__ = ["DEFAULT", "Method", "NotApplicableError", "Task", "Turn"]
