"""What instances share with the framework, but users have no need of. None of it is public."""

from valalg.limits import front_door

__all__ = ["front_door"]
