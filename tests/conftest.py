import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "thorough", settings.get_profile("seeded"), derandomize=False, max_examples=1500
)
settings.load_profile(os.environ.get("VALALG_PROFILE", "seeded"))


@pytest.fixture
def data():
    """The folder of other people's models, which is not part of the repository."""
    folder = Path(
        os.environ.get("VALALG_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
    )
    if not folder.is_dir():
        pytest.skip("the reference data is absent")
    return folder


@pytest.fixture
def loose_bounds(monkeypatch):
    """Make even a small diagram need a search, which tight bounds would end at the root."""
    from instances.limid.solvers import stages
    from valalg.searches import choosing_a_bound as contest

    monkeypatch.setattr(stages, "_FIRST_BOUND", {"detail": 0})
    monkeypatch.setattr(stages, "_TIGHT_BOUND", {"detail": 0})
    monkeypatch.setattr(contest, "_MOST_FAILURES", 0)


@pytest.fixture
def search_alone(monkeypatch):
    """Leave the work to branch and bound, on loose bounds."""
    from valalg.fusion import narrow
    from valalg.optimization import stages
    from valalg.searches import choosing_a_bound as contest

    monkeypatch.setattr(stages, "_NARROW", 0)
    monkeypatch.setattr(stages, "_WIDEST_OBJECTS", 1)
    monkeypatch.setattr(narrow, "_ROOM_IN_A_BUCKET", 1)
    monkeypatch.setattr(stages, "_ROOMS", (1, 1))
    monkeypatch.setattr(stages, "_CHEAP_ENVELOPE", {"detail": 0})
    monkeypatch.setattr(stages, "_TIGHT_ENVELOPE", {"detail": 0})
    monkeypatch.setattr(contest, "_MOST_FAILURES", 0)


@pytest.fixture
def samples():
    return Path(__file__).parent / "samples"


@pytest.fixture
def command(capsys):
    """Run `valalg` in this process, and return its status, output and errors."""
    from instances.cli import main

    def run(*arguments):
        path = list(sys.path)
        status = main([str(argument) for argument in arguments])
        sys.path[:] = path
        return status, *capsys.readouterr()

    return run
