"""All posteriors, against listing every assignment and against published ones."""

import math
import random
from fractions import Fraction

import pytest

from instances import map_inference
from instances.map_inference import ImpossibleEvidenceError, Network, NetworkBuilder, marginals
from tests.core.small_models import BIT, random_model, worth_of_each
from valalg import InputError, Table, Variable


def some_evidence(draw, variables):
    """Findings of every form, and the likelihood that each stands for."""
    evidence, likelihoods = {}, []
    for variable in draw.sample(variables, draw.randint(0, len(variables))):
        state, some = draw.choice(variable.states), set(variable.states[:2])
        weights = {name: draw.choice([0.25, 1, 3]) for name in variable.states}
        evidence[variable.name], weight_of = draw.choice(
            [
                (state, state.__eq__),
                (some, some.__contains__),
                (weights, weights.get),
                (list(weights.values()), weights.get),
            ]
        )
        likelihoods.append(Table.of([variable], weight_of))
    return evidence, likelihoods


@pytest.mark.parametrize("cells", [[0, 1, 2, 3, 4], [1e-300, 1e-150, 1.0, 1e300]])
@pytest.mark.parametrize("seed", range(40))
def test_against_listing(cells, seed):
    draw = random.Random(seed)
    factors, unmentioned = random_model(draw, cells), Variable("u", BIT)
    variables = [*{v: None for table in factors for v in table.variables}, unmentioned]
    evidence, likelihoods = some_evidence(draw, variables)
    tables = [*factors, *likelihoods, Table([unmentioned], [1, 1])]
    listed = list(worth_of_each(tables, lambda found: math.prod(map(Fraction, found))))
    network = Network(variables, factors)
    if not (total := sum(weight for _, weight in listed)):
        with pytest.raises(ImpossibleEvidenceError):
            marginals(network, evidence)
        return
    found = marginals(network, evidence)
    assert list(found) == [variable.name for variable in variables]
    for v in variables:
        expected = {s: float(sum(w for at, w in listed if at[v] == s) / total) for s in v.states}
        assert found[v.name] == pytest.approx(expected, rel=1e-9, abs=1e-300)


def test_evidence_far_below_the_range_of_floats():
    builder = NetworkBuilder().chance("cause", BIT, [0.5, 0.5])
    for index in range(1201):
        rows = [[1 - 1e-6, 1e-6], [1 - 3e-6, 3e-6]][:: 1 if index % 2 else -1]
        builder.chance(f"sign{index}", BIT, rows, given="cause")
    found = marginals(builder.build(), {f"sign{index}": "1" for index in range(1201)})
    assert found["cause"] == pytest.approx({"0": 0.75, "1": 0.25})


def test_a_noisy_node_with_many_causes_stays_compact():
    builder, causes = NetworkBuilder(), [f"cause{index}" for index in range(80)]
    for name in causes:
        builder.chance(name, BIT, [0.99, 0.01])
    network = builder.noisy_or("effect", BIT, dict.fromkeys(causes, 0.5)).build()
    effect = 1 - 0.995**80
    assert marginals(network)["effect"]["1"] == pytest.approx(effect)
    found = marginals(network, {"effect": "1"})
    assert found.keys() == network.variables.keys()
    assert found["cause7"]["1"] == pytest.approx(0.01 * (1 - 0.5 * 0.995**79) / effect)


def test_impossible_evidence_on_all_of_a_noisy_node():
    builder, causes = NetworkBuilder(), [f"cause{index}" for index in range(30)]
    for name in causes:
        builder.chance(name, BIT, [0.5, 0.5])
    network = builder.noisy_or("effect", BIT, dict.fromkeys(causes, 0.5)).build()
    with pytest.raises(ImpossibleEvidenceError):
        marginals(network, dict.fromkeys(causes, "0") | {"effect": "1"})


def test_bad_input_is_named():
    with pytest.raises(InputError, match="expected a Network"):
        marginals("alarm.bif")
    with pytest.raises(InputError, match="did you mean 'rain'"):
        marginals(NetworkBuilder().chance("rain", BIT, [0.5, 0.5]).build(), {"rian": "1"})


@pytest.mark.parametrize(
    "name", ["CSP_13", "Grids_11", "Pedigree_11", "Promedus_11", "Promedus_27", "Segmentation_11"]
)
def test_published_marginals(data, name):
    path = data / "plans" / "networks" / f"{name}.uai"
    network = map_inference.read(path)
    found = marginals(network, map_inference.read_evidence(f"{path}.evid", network))
    _, count, *words = path.with_suffix(".uai.MAR").read_text().split()
    assert len(found) == int(count)
    listed = [number for states in found.values() for number in (len(states), *states.values())]
    assert listed == pytest.approx(list(map(float, words)), abs=2e-6)
