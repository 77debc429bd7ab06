import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(50_000)  # by default the collector walks every imported module again and again
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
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
    from valalg.engine.rows import choosing_a_bound
    from valalg.methods.expected_sum.envelope import rows as envelope_rows

    monkeypatch.setattr(envelope_rows, "CHEAP", {"detail": 0})
    monkeypatch.setattr(envelope_rows, "TIGHT", {"detail": 0})
    monkeypatch.setattr(choosing_a_bound, "_MOST_FAILURES", 0)
    monkeypatch.setattr("valalg.methods.expected_sum.envelope.backward_search._MOST_ROWS", -1)
    monkeypatch.setattr("valalg.methods.through_time.stages.process._MOST_ACTIONS", 0)


@pytest.fixture
def no_whole_sets(monkeypatch):
    """Leave a small problem to the searches, which `whole_sets` would end before their turn."""
    monkeypatch.setattr("valalg.methods.any_algebra.WholeSets._allowance", lambda *_: 0)


@pytest.fixture(params=["as it comes", "no whole sets"])
def either_schedule(request):
    if request.param == "no whole sets":
        request.getfixturevalue("no_whole_sets")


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
