"""Code after a MATPOWER case's tables is applied, or the file is refused. It is never skipped."""

import numpy as np
import pytest

from dphi_mpi.plants.matlab.expressions import evaluate
from dphi_mpi.plants.matpower import read_case
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

CASE = """function mpc = square
mpc.baseMVA = 100; define_constants;
mpc.bus = [1 3 10; 2 1 20; 3 1 30; 4 1 40];
mpc.gen = [1 0 0 0 0 1 100 1 9; 3 0 0 0 0 1 100 1 9];
mpc.branch = [
    1 2 0.1 1 0 0 0 0 0 0 1
    2 3 0.2 2 0 0 0 0 0 0 1
    3 4 0.3 3 0 0 0 0 0 0 1
    4 1 0.4 4 0 0 0 0 0 0 1]; mpc.bus_name = {'St John''s (50%'; "b]"};
"""
# The columns that are read: a row's buses, reactance and status.
BRANCHES = [[1, 2, 1, 1], [2, 3, 2, 1], [3, 4, 3, 1], [4, 1, 4, 1]]

SECOND_OUT = [
    "mpc.branch(2, BR_STATUS) = 0;",
    "mpc.branch(mpc.branch(:,2)==3, BR_STATUS) = 0;",
    "k = find(mpc.branch(:, F_BUS) == 2 & ...\n mpc.branch(:, T_BUS) ~= 1); mpc.branch(k, 11) = 0;",
    "mpc.branch(ismember(mpc.branch(:, 1), [2 7]), end) = false;",
    "STATUS = 11;\nmpc.branch(end - 2, STATUS) = 0",
    "RATE_A = 11; mpc.branch(2, RATE_A) = 0;",
    "[a, b, c, d, e, f, g, h, ~, j, s] = idx_brch; mpc.branch(2, s) = 0;",
    "BR_STATUS = 6; define_constants; mpc.branch(2, BR_STATUS) = 0;",
    "mpc.branch(2, 11) *= 0;",
    "mpc.branch(2, 11) -= 3 - 2;",
    "mpc.branch(2, 10:11) = [5 0];",
    "mpc.branch(:, 11) = [1 0 1 1]';",
    "on = ones(4, 1); on(2) = 0; mpc.branch(:, 11) = on;",
    "mpc.branch(:, 11) = abs(mpc.branch(:, 4) - 2) > 1e-9;",
    "br = mpc.branch; br(2, 11) = 0; mpc.branch = br;",
    "other = mpc; other.branch(2, 11) = 0; mpc = other;",
    "out = 1; if out, mpc.branch(2, 11) = 0; else, mpc.branch(3, 11) = 0; end",
    "if (0) mpc.branch(3, 11) = 0; elseif mpc.baseMVA > 1 mpc.branch(2, 11) = 0 end",
    "mpc.branch(2, 11) = 0; return; mpc.branch(3, 11) = 0;",
    "mpc.branch(:, 11) = rand(4, 1); mpc.branch(:, 11) = [1; 0; 1; 1];",
]
OTHER_EDITS = [
    ("mpc.branch([1 3], :) = [];", BRANCHES[1::2]),
    ("mpc.branch(mpc.branch(:, 4) > 2, :) = [];", BRANCHES[:2]),
    ("mpc.branch = mpc.branch(end:-1:1, :);", BRANCHES[::-1]),
    ("mpc.branch(end + 1, :) = [1 3 0 -5 zeros(1, 6) 1];", [*BRANCHES, [1, 3, -5, 1]]),
    ("mpc.branch = [mpc.branch\n 1 3 0 6 - 1 0 0 0 0 0 0 1];", [*BRANCHES, [1, 3, 5, 1]]),
    ("mpc.branch(1, 4) = -2^2 * mpc.branch(2, 4);", [[1, 2, -8, 1], *BRANCHES[1:]]),
    ("mpc.branch(:, 4) ./= [1; 2; 3; 4];", [[*row[:2], 1, 1] for row in BRANCHES]),
]
HARMLESS = [
    "k = find(rand(2, 1) > 0.5); mpc.gen(k, PMAX) = mpc.gen(k, PG);",
    "RATE = 6; if rand > 0.5, mpc.branch(:, RATE) = 250; end",
    "for k = 1:4\n mpc.bus(k, PD) = sin(k); if k > 2, break; end\nend",
    "fixed = 0;\nif fixed\n mpc.branch(1, BR_STATUS) = 0;\nend",
    "mpc.branch(mpc.branch(:, 4) > 9, BR_STATUS) = 0;",
    "br = mpc.branch; br(:, 11) = 0; copy = mpc; copy.bus = [];",
    "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / exp(0);",
    "mpc.branch(:, BR_X) *= exp(0);",
    "if nargin > 0, mpc.branch(:, 4) = mpc.branch(:, 4) / 2; end",
    "try\n disp(mpc.bus)\ncatch problem\n fprintf('mpc.bus = 0');\nend\nformat long",
    "[mpc.bus(:, PD), unused] = deal(0, 1); twice = @(x) x;",
    "mpc = scale_load(2, mpc);",
    "function mpc = helper(mpc)\nmpc.branch(1, 11) = 0;",
    "end\nfunction mpc = helper(mpc)\nmpc.branch(1, 11) = 0;\nend",
]
REFUSED = [
    "mpc.branch(randi(4), BR_STATUS) = 0;",
    "mpc.branch(1, UNDEFINED) = 0;",
    "mpc.branch(1, randi(11)) = 0;",
    "mpc.branch(41) = 0;",
    "mpc.branch(:, 3) = [];",
    "mpc.branch(randi(4), :) = [];",
    "mpc.branch(1, 11)--;",
    "mpc.branch(:, 4) = mpc.branch(:, 4) .* w;",
    "mpc.branch(:, 4) = mpc.branch(:, 4) * w + 1;",
    "mpc.branch(:, 11) = mpc.branch(:, 11) * w;",
    "swap = [0 1; 1 0]; mpc.branch(:, 3:4) = mpc.branch(:, 3:4) * swap;",
    "mpc.branch(:, 4) = mpc.branch(:, 4) / w; mpc.branch(1, 4) = 1;",
    "mpc.branch(:, 3) = rand(4, 1); mpc.branch(:, 4) = mpc.branch(:, 3);",
    "mpc.branch(1, 4) = 1e9; mpc.branch(1e9, 4) = 1;",
    "for k = 1:2, mpc.branch(k, 11) = 0; end",
    "c = 6; while rand > 0.5, mpc.branch(1, c) = 0; c = 11; end",
    "if rand > 0.5, mpc.branch(1, 11) = 0; end",
    "if rand > 0.5, return; end; mpc.branch(1, 11) = 0;",
    "switch season, case 'winter', mpc.branch(1, 11) = 0; end",
    "x = mpc.branch(1, 11) = 0;",
    "[mpc.branch(1, 11), x] = deal(0, 1);",
    "mpc.('branch')(1, 11) = 0;",
    "mpc(1).branch(1, 11) = 0;",
    "mpc = ext2int(mpc);",
    "mpc = scale_load(2, loadcase('case9'));",
    "eval('mpc.branch(1, 11) = 0;');",
    "apply_outages",
    "load outages.mat",
    "change(); function change(), mpc.branch(1, 11) = 0; end; end",
    "end; mpc.branch(1, 11) = 0;",
    "mpc.gen(randi(2), GEN_STATUS) = 0;",
    "mpc.bus(randi(2), BUS_TYPE) = NONE;",
]


@pytest.fixture
def after(tmp_path):
    def tables(code, names=("bus", "branch", "gen"), case=CASE):
        (tmp_path / "square.m").write_text(case + code)
        read = read_case(tmp_path / "square.m", Limits(), list(names), ratios_only=True)
        return {name: table.values.tolist() for name, table in read.items()}

    return tables


@pytest.mark.parametrize("code", SECOND_OUT)
def test_ways_to_take_the_second_branch_out(after, code):
    assert after(code)["branch"] == [BRANCHES[0], [2, 3, 2, 0], *BRANCHES[2:]]


@pytest.mark.parametrize(("code", "branches"), OTHER_EDITS)
def test_deleted_appended_and_changed_rows(after, code, branches):
    assert after(code)["branch"] == branches


def test_buses_and_generators_are_edited_too(after):
    tables = after("mpc.bus(mpc.bus(:, PD) > 35, BUS_TYPE) = NONE; mpc.gen(2, GEN_STATUS) = 0;")
    assert np.array(tables["bus"])[:, 1].tolist() == [3, 1, 1, 4]
    assert tables["gen"] == [[1, 1], [3, 0]]


@pytest.mark.parametrize("code", HARMLESS)
def test_code_that_leaves_the_model_alone(after, code):
    assert after(code) == after("")
    assert after(code)["branch"] == BRANCHES


@pytest.mark.parametrize("code", REFUSED)
def test_code_that_cannot_be_worked_out_is_refused_with_its_line(after, code):
    with pytest.raises(InputError, match=r"line 10 may change the \w+ table.*savecase"):
        after(code)


def test_an_undefined_constant_is_refused_where_it_matters(after):
    bare = CASE.replace("define_constants;", "")
    assert after("mpc.branch(2, RATE_A) = 0;", case=bare) == after("")
    with pytest.raises(InputError, match=r"line 10 .* BR_STATUS, which the file has not defined"):
        after("mpc.branch(mpc.branch(:, 2) == 3, BR_STATUS) = 0;", case=bare)


def test_a_table_that_is_not_read_may_be_changed_freely(after):
    assert after("mpc.gen = shuffled(mpc.gen);", ["branch"]) == {"branch": BRANCHES}


@pytest.mark.parametrize(
    "text",
    ["[1 -2; 3e-1 +4.]", "[\n1 2;\n.5 4\n]", "[1 - 2 3]", "[1-2; 3]", "[]", "[7]"],
)
def test_a_plain_table_is_read_as_any_other_expression(text):
    quick, slow = (evaluate(each, {}).entries for each in (text, f"({text})"))
    assert quick.shape == slow.shape and (quick == slow).all()
