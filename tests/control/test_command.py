import numpy as np
import pytest

from dphi_mpi.cli.simulate import command
from dphi_mpi.problem.status import InputError, Status
from tests.control.loops import chain


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return chain("output").save(tmp_path_factory.mktemp("result"))


def test_the_ranks_write_one_record_and_speak_once(dphi, folder, tmp_path):
    flags = "--disturbance noise --delta worst --fraction 0.5 --steps 30 --seed 4 --ranks 3"
    done = dphi("simulate", folder, *flags.split(), "--out", tmp_path / "run.npz")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("0.5 times the margin") == 1
    expected = chain("output").simulate(
        disturbance="noise", delta="worst", fraction=0.5, steps=30, seed=4
    )
    with np.load(tmp_path / "run.npz", allow_pickle=False) as record:
        for name, values in vars(expected).items():
            assert np.allclose(record[name], values, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "Died out"),
        ({"delta": "constant", "fraction": 1000, "steps": 6}, "Too short to tell"),
        ({"disturbance": "noise"}, "Bounded over these 140 steps"),
        ({"delta": "worst", "fraction": 1.5, "steps": 200}, "Still growing"),
        ({"delta": "worst", "fraction": 3}, "Diverged"),
    ],
)
def test_the_conclusion_says_what_happened(folder, options, said, capsys):
    command(folder, **options)
    assert capsys.readouterr().out.splitlines()[-1].startswith(said)


def test_a_record_replaces_only_a_record(folder, tmp_path):
    target = tmp_path / "plant.npz"
    np.savez(target, A=np.eye(2))
    before = target.read_bytes()
    with pytest.raises(InputError, match="not a simulation"):
        command(folder, out=target)
    assert target.read_bytes() == before
    for steps in (5, 8):
        command(folder, out=tmp_path / "run.npz", steps=steps)
    assert np.load(tmp_path / "run.npz")["x"].shape == (8, 24)


@pytest.mark.parametrize(("name", "said"), [("run.txt", "end in .npz"), ("a/b.npz", "be written")])
def test_a_bad_target_is_refused_before_the_run(folder, tmp_path, name, said, capsys):
    with pytest.raises(InputError, match=said):
        command(folder, out=tmp_path / name)
    assert capsys.readouterr().out == ""


def test_a_result_without_a_controller_is_refused(tmp_path):
    with pytest.raises(InputError, match="no controller"):
        command(chain("state").save(tmp_path, Status.INFEASIBLE))
