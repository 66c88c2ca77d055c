"""The C export, whole and per node, against the controller in Python."""

import json
import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import dphi_mpi
from dphi_mpi.control.realisation import agent
from dphi_mpi.export.c import files, program
from dphi_mpi.export.formats import export
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.status import InputError
from tests.control.leaky import half_actuated
from tests.control.loops import FEEDBACKS
from tests.export.programs import STRICT, Network, compiled, needs_compiler

pytestmark = needs_compiler
KINDS = [(feedback, exact) for feedback in FEEDBACKS for exact in (True, False)]


@cache
def designed(feedback, exact=True, **locality):
    """A part and a design, on a plant whose nodes are not all alike."""
    if not exact:  # every second node has no input, and the others have no sensor
        return half_actuated(feedback, nodes=6).on(Communicator())
    links = 0.3 * np.eye(5, k=1) - 0.4 * np.eye(5, k=-1)
    a = np.kron(np.eye(5), [[1.1, 1], [0.3, 0.9]]) + np.kron(links, [[0, 0], [1, 0]])
    b, c = np.kron(np.eye(5), [[0], [1]]), np.kron(np.eye(5), [[1, 0]])
    plant = dphi_mpi.Plant(a, b, c, state_node=np.repeat([7, -2, 40, 3, 5], 2), sample_time=0.02)
    options = {"horizon": 6, "hops": 2, "criterion": "l1", "method": "nominal"} | locality
    result = dphi_mpi.synthesize(plant, feedback=feedback, **options)
    assert result.status == "solved"
    return result._part, result._design


def assert_same(step, part, design):
    """Compare with Python on random measurements, for several turns of every ring buffer."""
    reference = agent(part, design, Communicator())
    for y in np.random.default_rng(0).normal(size=(25, part.sizes[reference.measured])):
        expected = reference.step(y)
        assert step(y) == pytest.approx(expected, rel=0, abs=1e-11 * abs(expected).max())
    assert expected.any()


def per_node(folder, part, design):
    labels = part.problem.labels.tolist()
    sources = [export(part.problem, design, folder / f"n{n}.c", n)[0] for n in labels]
    return dict(zip(labels, compiled(*sources), strict=True))


@pytest.mark.parametrize(("feedback", "exact"), KINDS)
def test_the_whole_controller_is_that_of_python(tmp_path, feedback, exact):
    part, design = designed(feedback, exact)
    (whole,) = compiled(export(part.problem, design, tmp_path / "k.c")[0])
    for _ in range(2):
        assert_same(whole.step, part, design)
        whole.call("reset")
    assert f" {whole.bytes} bytes of state" in whole.header
    table = re.search(r"dphi_taps\[\] = \{(.*?)\}", (tmp_path / "k.c").read_text(), re.S)[1]
    assert f" {table.count(',')} multiplications" in whole.header
    assert whole.macro("SAMPLE_TIME") == 0.02 if exact else "SAMPLE_TIME" not in whole.header


@pytest.mark.parametrize(("feedback", "exact"), KINDS)
def test_the_nodes_joined_by_their_messages_are_the_whole_controller(tmp_path, feedback, exact):
    part, design = designed(feedback, exact)
    nodes = per_node(tmp_path, part, design)
    for late in (False, True):
        assert_same(Network(nodes, late).step, part, design)
    sends = [node.messages("sends") for node in nodes.values()]
    counted, numbers = program.messages_sent(part.problem, design)
    assert counted.tolist() == list(map(len, sends))
    assert numbers == sum(message.length for each in sends for message in each)
    for node in nodes.values():
        assert f" {node.bytes} bytes of state" in node.header
        for verb, word in (("send", "to"), ("receive", "from")):
            for number, message in enumerate(node.messages(verb + "s")):
                assert 1 <= message.hops <= part.problem.settings.locality.hops
                assert f"{verb} {number} {word} node {message.node} " in node.header


def test_a_limited_speed_gives_messages_time_to_travel(tmp_path):
    part, design = designed("state", speed=1, horizon=8, hops=4)
    nodes = per_node(tmp_path, part, design)
    messages = [message for node in nodes.values() for message in node.messages("receives")]
    assert max(message.hops for message in messages) >= 3
    assert all(message.due_steps >= message.hops - 1 for message in messages)
    assert_same(Network(nodes, late=True).step, part, design)


def test_a_message_out_of_turn_is_refused_and_changes_nothing(tmp_path):
    part, design = designed("state")
    (node,) = compiled(export(part.problem, design, tmp_path / "n.c", 40)[0])
    values, count = np.ones(8), len(node.messages("receives"))
    number = [message.due_steps for message in node.messages("receives")].index(0)
    assert node.call("send", 0, values) == -1
    node.call("phase", 0, np.ones(2), np.ones(1))
    assert node.call("receive", number, 0, values) == 0
    before = node.state.copy()
    for slot, age in [(-1, 0), (count, 0), (number, -1), (number, 1)]:
        assert node.call("receive", slot, age, 2 * values) == -1
    assert node.call("send", -1, values) == node.call("send", 99, values) == -1
    assert (node.state == before).all()
    node.call("phase", 1, np.ones(2), np.ones(1))
    assert node.call("receive", number, 0, values) == -1


def test_names_stay_text(tmp_path):
    names = (
        "*/ oops /*",
        "??/",
        "a???/",
        "end\\",
        "a\nb\r#error",
        "θ 温度",
        "\u202e",
        "/*/",
        '"$p',
        "*\\\n/",
    )
    part, design = designed("state")
    problem = replace(part.problem, names={"x": names})
    (whole,) = compiled(export(problem, design, tmp_path / "ré gul$p.c", prefix="pump_2")[0])
    assert_same(whole.step, part, design)
    stated = re.findall(r'is state \d+, (".*"), at node', whole.header)
    assert tuple(map(json.loads, stated)) == names and "θ 温度" in whole.header


def test_the_code_needs_no_library_and_has_no_variable_of_its_own(tmp_path):
    part, design = designed("output")
    for node in (None, 40):
        export(part.problem, design, tmp_path / "k.c", node)
        subprocess.run(
            ["cc", *STRICT, "-fno-stack-protector", "-c", "k.c"], cwd=tmp_path, check=True
        )
        symbols = subprocess.check_output(["nm", "-P", "k.o"], cwd=tmp_path, text=True)
        assert {line.split()[1].lower() for line in symbols.splitlines()} <= set("trs")
        if shutil.which("c++"):
            check = ["c++", *STRICT[1:], "-fsyntax-only", "-x", "c++", "k.h"]
            subprocess.run(check, cwd=tmp_path, check=True)


def test_a_source_does_not_compile_with_the_header_of_another_export(tmp_path):
    for name, feedback in (("a.c", "state"), ("b.c", "output")):
        part, design = designed(feedback)
        export(part.problem, design, tmp_path / name)
    (tmp_path / "b.h").replace(tmp_path / "a.h")
    done = subprocess.run(["cc", "-c", "a.c"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and "different exports" in done.stderr


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("k.c", {"node": 4}, "has no node 4; its 5 nodes have numbers from -2 to 40"),
        ("k.c", {"node": 10**30}, "has no node"),
        ("k.c", {"node": "7"}, "whole number"),
        ("k.c", {"prefix": "2 pumps"}, "must be a letter"),
        ("k.mat", {"node": 7}, "only for a name ending in .c"),
        ('k".c', {}, "C cannot include"),
        ("missing/k.c", {}, "cannot be written"),
        ("mine.c", {}, "mine.h: exists and is not an export"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, name, options, cause):
    part, design = designed("state")
    (tmp_path / "mine.h").write_text("int mine;")
    with pytest.raises(InputError, match=cause):
        export(part.problem, design, tmp_path / name, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["int mine;"]


def test_a_failure_leaves_the_earlier_pair_of_files(tmp_path, monkeypatch):
    part, design = designed("state")
    before = {path: path.read_bytes() for path in export(part.problem, design, tmp_path / "k.c")}

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(files, "replace_file", full)
    with pytest.raises(InputError, match="No space"):
        export(part.problem, design, tmp_path / "k.c", 7)
    monkeypatch.setattr(program, "MOST_NUMBERS", 10)
    with pytest.raises(InputError, match="one node at a time"):
        export(part.problem, design, tmp_path / "k.c")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


SCRIPT = """
import dphi_mpi as dphi
result = dphi.load("result")
result.export("ranks/k.c")
result.export("ranks/n.c", node=104)
try:
    result.export("ranks/n.c", node=4)
except dphi.InputError:
    print("refused")
"""


def test_the_command_and_a_script_on_three_ranks_write_the_same_code(tmp_path, dphi, on_ranks):
    half_actuated("output").save(tmp_path / "result")
    (tmp_path / "ranks").mkdir()
    assert on_ranks(3, SCRIPT, cwd=tmp_path).stdout.count("refused") == 3
    done = dphi("export", "result", "n.c", "--node", 104, cwd=tmp_path)
    assert done.stdout == "Wrote n.c and n.h\n"
    dphi_mpi.load(tmp_path / "result").export(tmp_path / "k.c")
    for name in ("k.c", "k.h", "n.c", "n.h"):
        assert (tmp_path / "ranks" / name).read_text() == (tmp_path / name).read_text()
