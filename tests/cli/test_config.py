import json
import unicodedata

import numpy as np
import pytest

from dphi_mpi.cli.bundled import examples_folder
from dphi_mpi.cli.config import load_config
from dphi_mpi.driver.specification import build_problem
from dphi_mpi.problem.model import GeneratedRing, Problem
from dphi_mpi.problem.status import InputError

CONFIG = """# Café
plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
horizon: 30
locality: {hops: 2}
uncertainty: {criterion: linf}
algorithm: {beta_step: 0.001}
"""
BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]\n" for k in range(1, 15)
)
EXAMPLES = sorted(path.stem for path in examples_folder().glob("*.yaml"))


@pytest.fixture
def load(tmp_path):
    def load_text(text, *overrides, encoding="utf-8"):
        (tmp_path / "my config.yaml").write_bytes(text.encode(encoding))
        return build_problem(load_config(tmp_path / "my config.yaml", overrides))

    return load_text


@pytest.mark.parametrize(
    "text",
    [
        CONFIG.replace("\n", "\r\n"),
        CONFIG.replace("0.001", "1e-3").replace("linf", "Linf"),
        CONFIG.replace("30", "030").replace("420", "'420'").replace("10", "10.0"),
        CONFIG.replace(": ", ":\t").replace("\n", "\t\n"),
        CONFIG.replace(" ", "\xa0").replace("linf", "“linf”"),
        CONFIG.replace("{hops: 2}", "{<<: {hops: 1, delay: 0}, hops: 2}"),
        f"---\n{CONFIG}performance:\nsweep: {{horizon: [1, 2]}}\n---\n",
    ],
)
def test_spellings_of_one_config(load, text):
    assert load(text).specification.config() == load(CONFIG).specification.config()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850"])
def test_encodings(load, encoding):
    assert (
        load(CONFIG, encoding=encoding).specification.config()
        == load(CONFIG).specification.config()
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CONFIG + "horizon: 20", "horizon: duplicate key, on line 4 and line 8"),
        (CONFIG.replace("seed", "nodes"), "plant.ring.nodes: duplicate key"),
        (CONFIG.replace("ring:", "rings:"), "plant.rings: unknown key; did you mean ring"),
        (CONFIG.replace("0.001", "0,001"), "with a point, not a comma"),
        (CONFIG.replace("hops: 2", "hops:2"), "a space after the colon"),
        (CONFIG + "solver.backend: osqp", "nested keys"),
        (CONFIG.replace("  ring", "\tring"), "line 3: .* indent with spaces"),
        (CONFIG[:-3], "line 7: expected ',' or '}'"),
        (CONFIG + "---\n" + CONFIG, "a second YAML document"),
        (CONFIG + "x: !!python/object/apply:print [1]", "the tag !!python/object"),
        (CONFIG + 'x: "C:\\Users\\plant.mat"', "single quotes"),
        (CONFIG.replace("plant:", "plant:\n  tiled_ring: {nodes: 10}"), "not ring and tiled_ring"),
        (CONFIG.replace("nodes: 10", "nodes: 1e12"), "limits.memory_gb"),
        (CONFIG.replace("420", "4294967296"), "plant.ring.seed: must be below"),
        (CONFIG + "performance: {input: {file: w.npz}}", "input.file: there is no file w.npz in"),
        pytest.param(BOMB, "aliases expand", id="alias bomb"),
        pytest.param("[" * 600, "nested more than", id="deep"),
        pytest.param("#" * 300_000, "larger than", id="large"),
        ("a: &a [*a]", "nested more than"),
        ("", "expected keys such as plant"),
    ],
)
def test_refusals_name_the_file_and_cause(load, text, cause):
    with pytest.raises(InputError, match=f"my config.yaml: .*{cause}") as refusal:
        load(text)
    assert "\n" not in str(refusal.value)


def test_overrides(load):
    config = load(
        CONFIG,
        "locality.hops=1",
        "performance={input: 5e1}",
        "algorithm.beta_step=null",
        "plant.tiled_ring.nodes=20",
    )
    settings = config.source.settings
    assert (settings.locality.hops, settings.performance.input) == (1, 50)
    assert settings.algorithm.beta_step == 0.05
    assert config.specification.config()["plant"] == {
        "tiled_ring": {"nodes": 20, "jitter": 0, "seed": 0}
    }
    assert isinstance(config.source, GeneratedRing)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("horizon", "--set horizon: expected key.path=value"),
        ("locality..hops=1", "is not a key"),
        ("locality.hop=1", "did you mean hops"),
        ("horizon.x=1", "horizon: expected a number"),
        ("plant.file=", "plant: give exactly one of"),
    ],
)
def test_refused_overrides(load, override, cause):
    with pytest.raises(InputError, match=cause):
        load(CONFIG, "plant.ring=null", override)


def test_paths_start_at_the_config(load, tmp_path):
    folder = tmp_path / unicodedata.normalize("NFD", "mes données")
    folder.mkdir()
    np.savez(folder / "plant.npz", A=np.eye(2), B=np.eye(2), R=[3, 4])
    (folder / "Q.csv").write_text("2;0,5\n0,5;1", "utf-16")
    text = CONFIG.replace(CONFIG.split("\n")[2], "  file: mes données\\plant.npz") + (
        "performance: {state: {file: mes données/Q.csv}, "
        "input: {file: mes données/plant.npz, name: R}}"
    )
    config = load(text)
    assert config.source.matrices["Qx"].toarray().tolist() == [[2, 0.5], [0.5, 1]]
    assert config.source.matrices["Qu"].diagonal().tolist() == [3, 4]
    assert (
        load(json.dumps(config.specification.config())).specification.config()
        == config.specification.config()
    )
    assert load(text, "plant.file.time_step=0.5").source.matrices["A"][0, 0] == 1.5
    with pytest.raises(InputError, match=r"performance\.input: .*plant\.npz: .*say which"):
        load(text, "performance.input.name=null")


def test_a_path_on_the_command_line_may_start_in_the_working_directory(load, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    np.savez("plant #1.npz", A=[[5]], B=[[1]])
    assert load(CONFIG, "plant.file=plant #1.npz").source.matrices["A"][0, 0] == 5
    np.savez(tmp_path / "plant #1.npz", A=[[6]], B=[[1]])
    with pytest.raises(InputError, match="give the whole path"):
        load(CONFIG, "plant.file.path=plant #1.npz")


def test_a_tiled_ring_with_a_matrix_weight_is_built_whole(load, tmp_path):
    np.save(tmp_path / "q.npy", np.arange(20))
    source = load(CONFIG, "plant.tiled_ring.nodes=20", "performance.state.file=q.npy").source
    assert isinstance(source, Problem)
    assert source.matrices["Qx"][19, 19] == 19


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_loads_from_anywhere(load, name):
    text = (examples_folder() / f"{name}.yaml").read_text("ascii")
    assert load(text).source.nodes >= 8


def test_example_lists_prints_and_refuses(dphi):
    assert [line.split()[0] for line in dphi("example").stdout.splitlines()] == EXAMPLES
    assert dphi("example", "ring").stdout == (examples_folder() / "ring.yaml").read_text()
    refused = dphi("example", "rung")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "the examples are" in refused.stderr


def test_a_bad_plant_gives_one_message_on_three_ranks(dphi, tmp_path):
    np.savez(tmp_path / "plant.npz", A=np.eye(3), B=np.ones((1, 3)))
    config = examples_folder() / "ring.yaml"
    done = dphi("run", config, "--set", "plant.file=plant.npz", ranks=3, cwd=tmp_path)
    (message,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert all(
        part in message for part in ("ring.yaml: plant.file: ", "plant.npz: B", "transposed")
    )
