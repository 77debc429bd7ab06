import csv
import itertools
import math
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from instances import limid
from instances.limid import generators
from tests.limid.test_solving import SMALL
from valalg import InputError

CAFE = 0.54 * 50 + 0.08 * -10 + 0.38 * 20 - 2
FILES = [
    "cafe.bifxml",
    "cafe.xdsl",
    "cafe.net",
    "cafe-v1.json",
    "cafe-maua.limid",
    "cafe-cra.limid",
    "cafe-merlin.uai",
    "cafe.uai",
    "cafe.pvo",
]


@pytest.mark.parametrize("name", FILES)
def test_one_story_in_every_format(samples, name):
    assert limid.solve(limid.read(samples / name)).value == pytest.approx(CAFE)


@pytest.mark.parametrize("name", FILES)
def test_no_forgetting_is_applied_where_the_format_defines_it(samples, name):
    def last_sees(**options):
        diagram = limid.read(samples / name, **options)
        return len(diagram[diagram.decisions[-1]].parents), any(
            "No-forgetting" in note for note in diagram.notes
        )

    defined = name.endswith((".xdsl", ".uai", ".pvo"))
    assert last_sees() == (1 + defined, defined)
    assert last_sees(no_forgetting=False) == (1, False)
    assert last_sees(no_forgetting=True)[0] == 2


def test_version_1_files_keep_opening_whole(samples):
    diagram = limid.read(samples / "cafe-v1.json")
    assert (diagram.name, diagram.notes, diagram.decision_order) == (
        "Café",
        ("Made up.",),
        ("Ask", "Bake"),
    )
    assert diagram["Bake"].allowed.values.tolist() == [[True, True], [True, True], [True, False]]
    assert limid.expected_utility(
        diagram, limid.read_strategy(samples / "cafe-strategy-v1.json", diagram)
    ) == pytest.approx(CAFE)
    assert limid.read(samples / "cafe-v1.bifxml") == diagram


@pytest.mark.filterwarnings("ignore:other programs")
@pytest.mark.parametrize("suffix", [".json", ".BIFXML"])
@given(diagram=SMALL, prefix=st.text(max_size=4), ordered=st.booleans())
def test_round_trips(tmp_path_factory, suffix, diagram, prefix, ordered):
    builder = limid.DiagramBuilder(prefix + "title")
    for node in diagram:
        parents, states = [prefix + p for p in node.parents], [prefix + s for s in node.states]
        if node.kind == "decision":
            builder.decision(
                prefix + node.name, states, sees=parents, forbidden=states[:1] * bool(node.allowed)
            )
        elif node.kind == "chance":
            builder.chance(prefix + node.name, states, node.table.values, given=parents)
        else:
            builder.value(prefix + node.name, node.table.values / 3, given=parents)
    order = [prefix + name for name in diagram.decisions] if ordered else None
    path = tmp_path_factory.mktemp("trip") / f"model{suffix}"
    for model in diagram, builder.build(decision_order=order, notes=[prefix]):
        if (
            suffix != ".json"
            and model is not diagram
            and not (prefix.isprintable() and prefix == prefix.strip())
        ):
            continue
        limid.write(model, path)
        back = limid.read(path)
        assert (back, back.name, back.notes) == (model, model.name, model.notes)
        strategy = limid.solve(model).strategy
        limid.write_strategy(strategy, path)
        assert limid.read_strategy(path, back) == strategy


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "model.xml"
    path.write_text("old")
    with pytest.raises(InputError, match=r"cannot hold the name ' x'; write a \.json"):
        limid.write(limid.DiagramBuilder().value(" x", 1).build(), path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        limid.write(generators.oil_wildcatter(), path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("model.xml", "old")]


def test_a_strategy_is_matched_to_states_by_name(samples, tmp_path):
    diagram = limid.read(samples / "cafe-v1.json")
    text = (samples / "cafe-strategy-v1.json").read_text("utf-8")
    path = tmp_path / "strategy.json"
    path.write_text(
        text.replace('"none", "fair"', '"fair", "none"').replace('"few", "many"', '"many", "few"')
    )
    assert limid.expected_utility(diagram, limid.read_strategy(path, diagram)) == pytest.approx(
        CAFE
    )
    path.write_text(text.replace("foul", "fowl"))
    with pytest.raises(InputError, match="node 'Bake': the states of 'Forecast'"):
        limid.read_strategy(path, diagram)


def test_noisy_max_equals_enumerating_the_causes(tmp_path):
    rows = {
        "A": [[0.5, 0.3, 0.2], [0, 0, 1]],
        "B": [[0.6, 0.4, 0], [0.1, 0.2, 0.7], [0, 0, 1]],
        "leak": [[0.1, 0.1, 0.8]],
    }
    numbers = " ".join(str(x) for own in rows.values() for row in own for x in row)
    three = '<state id="a"/><state id="b"/><state id="c"/>'
    (tmp_path / "noisy").write_text(
        f'<smile><nodes><decision id="A"><state id="a"/><state id="b"/></decision>'
        f'<decision id="B">{three}</decision>'
        f'<noisymax id="N">{three}<parents>A B</parents><strengths>1 0 2 0 1</strengths>'
        f"<parameters>{numbers}</parameters></noisymax></nodes></smile>"
    )
    table = limid.read(tmp_path / "noisy")["N"].table.values
    for a, b, state in itertools.product(range(2), range(3), range(3)):
        causes = rows["A"][[1, 0].index(a)], rows["B"][[2, 0, 1].index(b)], rows["leak"][0]
        draws = [d for d in itertools.product(range(3), repeat=3) if min(d) == state]
        assert table[a, b, state] == pytest.approx(
            sum(math.prod(c[k] for c, k in zip(causes, d, strict=True)) for d in draws)
        )


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            "cafe.xdsl",
            '<cpt id="Forecast"',
            '<cpt dynamic="plate" id="Forecast"',
            r"line 6: dynamic \(plate\)",
        ),
        (
            "cafe.xdsl",
            "deterministic",
            "equation",
            "node 'Paid': line 10: equation nodes are not supported",
        ),
        (
            "cafe.xdsl",
            "<weights>2</weights>",
            "<expression>Half^2</expression>",
            "'Total': its expression is not linear",
        ),
        (
            "cafe.xdsl",
            "<parents>Half",
            "<parents>Ask Half",
            "'Total': it needs one weight per parent in each",
        ),
        (
            "cafe.net",
            "discrete node",
            "continuous node",
            "line 3: continuous nodes are not supported",
        ),
        ("cafe.net", "utility Fee", "function Fee", "line 7: function nodes"),
        (
            "cafe.net",
            "data = (0 -2)",
            "model_data = (if (Ask, 1, 2))",
            r"'Fee': expressions \(model_data\)",
        ),
        ("cafe.net", "(0 -2)", "(" * 200, "nesting is past the limit"),
        (
            "cafe.net",
            "(0.6 0.4)",
            "(0,6 0,4)",
            "node 'Météo': its table has 4 entries, but needs 2",
        ),
        (
            "cafe.bifxml",
            "<!ELEMENT BIF ( NETWORK )*>",
            '<!ENTITY a "aaaa">',
            "line 2: the XML entity 'a' is not allowed",
        ),
        ("cafe.bifxml", "<NETWORK>", "<a>" * 200, "nesting is past the limit"),
        ("cafe.bifxml", "0.6 0.4", "0.6 x", "line 13: expected a number, found 'x'"),
        ("cafe.bifxml", "<FOR>Fee", "<FOR>Sales", "line 17: node 'Sales' has two definitions"),
        ("cafe.bifxml", "</BIF>", "", "bad XML"),
        ("cafe-v1.json", '"version": 1', '"version": 3', "upgrade valalg"),
        ("cafe-v1.json", '"allowed"', '"alowed"', "node 'Bake': unknown key 'alowed'"),
        ("cafe-v1.json", "[0.0, -2.0]", "[" * 100_000, "nested too deeply"),
        ("cafe-cra.limid", "2 2 3 2", "2 2 999999999 2", "line 2: expected a number of states"),
        ("cafe-cra.limid", "2 2 3 2", "9000 9000 3 2", "needs 9000 entries"),
        ("cafe-merlin.uai", "0.2 0.8", "0.2 x", r"line 16: expected a number.*Merlin"),
        ("cafe.uai", "ID", "ID", r"companion model\.id is missing"),
        ("lawn.bif", "network", "network", "valalg map"),
    ],
    ids=lambda value: value[:24],
)
def test_errors_give_the_file_the_place_and_the_cause(samples, tmp_path, name, old, new, message):
    path = tmp_path / "model.txt"
    path.write_text((samples / name).read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"model.txt: .*{message}"):
        limid.read(path)


@pytest.mark.filterwarnings("ignore:rows in percent")
def test_public_diagrams(data):
    with open(data / "diagrams" / "expected.tsv") as file:
        rows = [
            row
            for row in csv.DictReader(file, delimiter="\t")
            if row["semantics"] in ("limid", "no-forgetting")
        ]
    assert rows
    for row in rows:
        diagram = limid.read(
            data / "diagrams" / row["file"], no_forgetting=row["semantics"] != "limid"
        )
        solution = limid.solve(diagram)
        assert solution.optimal, row
        assert solution.value == pytest.approx(float(row["meu"]), rel=2e-6, abs=1e-9), row
