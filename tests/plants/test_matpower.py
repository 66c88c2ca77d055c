import re

import numpy as np
import pytest
import scipy.io

from dphi_mpi.plants.grids import read_matpower
from dphi_mpi.problem.status import InputError

CASE = """function mpc = triangle
% Réseau: mpc.bus = [ 1 2 ];
mpc.version = '2';
mpc.bus = [
    30 3 0;
    7 1 0;
    12 1 135/sqrt(3);
];
mpc.branch = [
    30 7 0.01 0.5 0 0 0 0 0 0 1;
    7 12 0.01 -0.25 0 0 0 0 0 0 1;
    30 12 0.01 0 0 0 0 0 0 0 0;
    12 7 0.01 1 0 0 0 0 0 0 1;
];
mpc.bus_name = {'50% ... ]'; 'b'; 'c'};
"""
# Stiffnesses 2, 4 and 1 give the inertias 2, 7 and 5.
COUPLING = np.array([[-1, 1, 0], [2 / 7, -1, 5 / 7], [0, 1, -1]])


def swing(coupling, step=0.2, damping=1):
    alone = np.kron(np.eye(len(coupling)), [[1, step], [0, 1 - step * damping]])
    return alone + np.kron(step * coupling, [[0, 0], [1, 0]])


@pytest.fixture
def read(tmp_path):
    def read_case(text, encoding="utf-8", **options):
        path = tmp_path / "réseau 1.m"
        path.write_bytes(text.encode(encoding))
        return read_matpower(path, **options)

    return read_case


def test_swing_equations(read):
    grid = read(CASE, time_step=0.1, damping=3)
    assert grid.a.toarray() == pytest.approx(swing(COUPLING, 0.1, 3))
    assert (grid.b.toarray() == np.eye(6)[:, 1::2]).all()
    assert grid.labels[grid.state_node].tolist() == [30, 30, 7, 7, 12, 12]
    assert "1 of 4" in grid.notes[0]


def test_a_lines_channel_is_its_relative_error_in_stiffness(read):
    grid = read(CASE)
    across, push = (matrix.toarray() for matrix in grid.lines)
    assert across[:, ::2].tolist() == [[1, -1, 0], [0, 1, -1], [0, -1, 1]]
    half_as_stiff = np.array([[-1, 1, 0], [2 / 7, -5 / 7, 3 / 7], [0, 3 / 5, -3 / 5]])
    assert grid.a + push @ np.diag([0, -0.5, 0]) @ across == pytest.approx(swing(half_as_stiff))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings(read, encoding):
    assert read(CASE.replace("\n", "\r\n"), encoding).a.toarray() == pytest.approx(swing(COUPLING))


@pytest.mark.parametrize(
    "text",
    [
        CASE.replace("\n", "\r"),
        re.sub(r"(?<=\d) (?=[-\d])", ", ", CASE),
        re.sub(r"(?<=\d) (?=[-\d])", ",", CASE),
        CASE.replace(" 0.01 ", " 0.01 ... r; then x]\n "),
        re.sub(r"(?<=\d);", " % no semicolon", CASE),
        CASE.replace("1;\n    7", "1; 7"),
        CASE.replace("mpc", "grid"),
        CASE.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
        CASE.replace("0.5", "5D-1").replace("-0.25", "−.25"),
        CASE.replace("%", "#"),
        CASE + "%{\nmpc.branch = [];\n%}\n",
        CASE + "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);\n",
        CASE + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\nmpc.branch(2, 6) = 9;\n",
    ],
)
def test_spellings_of_one_case(read, text):
    assert text != CASE
    assert read(text).a.toarray() == pytest.approx(swing(COUPLING))


@pytest.mark.parametrize(
    "text", [CASE.replace("30 3 0", "30 4 0"), CASE.replace("0 0 1;", "0 0 0;", 1)]
)
def test_isolated_bus_is_a_node_on_its_own(read, text):
    grid = read(text)
    assert grid.a.toarray() == pytest.approx(swing(np.array([[0, 0, 0], [0, -1, 1], [0, 1, -1]])))
    assert grid.notes[1].endswith("on its own: 30.")


def test_no_branches(read):
    grid = read("mpc.bus = [1 3];\nmpc.branch = [];")
    assert grid.a.toarray() == pytest.approx(swing(np.zeros((1, 1))))


def test_branch_from_a_bus_to_itself_changes_nothing(read):
    grid = read(CASE.replace("30 12 0.01 0 0 0 0 0 0 0 0", "12 12 0 0.1 0 0 0 0 0 0 1"))
    assert grid.a.toarray() == pytest.approx(swing(COUPLING))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CASE.replace("-0.25", "0"), "line 11 .* from bus 7 to bus 12 has reactance 0"),
        (CASE.replace("-0.25", "NaN"), "reactance nan"),
        (CASE.replace("-0.25", "1/4"), "line 11: '1/4' is not a number"),
        (CASE.replace("-0.25", "0 25"), "line 11 has 12 columns"),
        (CASE.replace("0.01", "0,01"), "line 10: 0,01 seems to have a decimal comma"),
        (CASE.replace("7 12 0.01", "7 13 0.01"), "line 11 .* bus 13 is not in the bus table"),
        (CASE.replace("7 1 0", "30 1 0"), "line 6 .* bus 30 is listed twice"),
        (CASE.replace("7 1 0", "7.5 1 0"), "must be whole"),
        (CASE.replace(" 0 0 0 0 ", " "), "7 columns, and needs at least 11"),
        (CASE[: CASE.index("12 7")], "from line 9 has no closing"),
        (CASE + "mpc.bus = [1 1];", "bus 30 is not in the bus table"),
        (CASE.replace("1;\n];", "1;\n]';"), "the branch table has 4 columns"),
        ("mpc = loadcase('case9');", "is this a MATPOWER case"),
    ],
)
def test_refusals_name_the_file_and_cause(read, text, cause):
    with pytest.raises(InputError, match=f"réseau 1.m: .*({cause})"):
        read(text)


@pytest.mark.parametrize("struct", ["mpc", "results", None])
def test_mat_case(tmp_path, struct):
    branch = np.zeros((3, 13))
    branch[:, [0, 1, 3, 10]] = [[30, 7, 0.5, 1], [7, 12, -0.25, 1], [12, 7, 1, 1]]
    case = {"version": "2", "bus": np.array([[30, 3], [7, 1], [12, 1]], np.uint8), "branch": branch}
    scipy.io.savemat(tmp_path / "case.mat", {struct: case} if struct else case)
    assert read_matpower(tmp_path / "case.mat").a.toarray() == pytest.approx(swing(COUPLING))


GENERATORS = """mpc.gen = [
    12 0 0 0 0 1 100 1;
    7 0 0 0 0 1 100 -1;
    30 0 0 0 0 1 100 1;
    12 0 0 0 0 1 100 1;
];
"""


def test_inputs_at_the_generators_in_service_follow_the_bus_table(read):
    grid = read(CASE + GENERATORS, actuators="generators")
    assert (grid.b.toarray() == np.eye(6)[:, [1, 5]]).all()
    assert grid.a.toarray() == pytest.approx(swing(COUPLING))


@pytest.mark.parametrize(
    ("generators", "cause"),
    [
        ("", "there is no table `mpc.gen"),
        ("mpc.gen = [];", "no generator is in service"),
        (GENERATORS.replace("100 1;", "100 0;"), "no generator is in service"),
        (GENERATORS.replace("30 0", "31 0"), "line 19 .* bus 31 is not in the bus table"),
        (GENERATORS.replace("-1", "NaN"), "line 18 .* the status is nan"),
    ],
)
def test_the_gen_table_matters_only_for_inputs_at_the_generators(read, generators, cause):
    assert read(CASE + generators).b.shape == (6, 3)
    with pytest.raises(InputError, match=cause):
        read(CASE + generators, actuators="generators")


def test_a_negative_reactance_is_named_and_may_keep_its_sign(read):
    assert "negative reactance x, by their buses: 7–12. Each has" in read(CASE).notes[-1]
    grid = read(CASE, reactance="signed")
    # Stiffnesses 2, −4 and 1, with the same inertias.
    coupling = np.array([[-1, 1, 0], [2 / 7, 1 / 7, -3 / 7], [0, -3 / 5, 3 / 5]])
    assert grid.a.toarray() == pytest.approx(swing(coupling))
    assert "7–12. Each keeps its sign" in grid.notes[-1]


@pytest.mark.parametrize(("small", "least"), [("0", "0.25"), ("1e-9", "0.25"), ("-1e-9", "-0.25")])
@pytest.mark.parametrize("reactance", ["absolute", "signed"])
def test_a_smaller_reactance_counts_as_the_least(read, small, least, reactance):
    grid = read(CASE.replace("-0.25", small), least_reactance=0.25, reactance=reactance)
    right = read(CASE.replace("-0.25", least), reactance=reactance)
    assert (grid.a != right.a).nnz == 0
    assert grid.notes[-1] == "Branches whose |x| is raised to 0.25, by their buses: 7–12."


def test_the_least_reactance_is_in_per_unit_after_a_conversion_from_ohms(read):
    conversion = "mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) / (Vbase^2 / 50);"
    converted = f"{CASE}Vbase = mpc.bus(3, 1) - 2;\n{conversion}"
    right = read(CASE.replace("-0.25", "0.5"))
    assert read(converted, least_reactance=0.25).a.toarray() == pytest.approx(right.a.toarray())
    with pytest.raises(InputError, match="line 16 may change the branch table"):
        read(CASE + conversion, least_reactance=0.25)
