import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dphi_mpi.network.spawn import find_launcher
from tests.driver.jobs import RUN, run_here, summary

PRIVATE = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]


def test_three_hosts_give_the_answer_of_one(tmp_path):
    if not (shutil.which("ip") and shutil.which("unshare")):
        pytest.skip("needs iproute2 and unshare")
    if subprocess.run([*PRIVATE, "ip", "link", "add", "type", "veth"]).returncode:
        pytest.skip("may not make network namespaces")
    if b"HYDRA" not in subprocess.check_output([find_launcher(), "--version"]):
        pytest.skip("names the hosts in the words of MPICH's launcher")
    script = Path(__file__).with_name("hosts.sh")
    words = [*PRIVATE, script, find_launcher(), sys.executable, *RUN, "--out", tmp_path]
    done = subprocess.run(words, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    found, expected = summary(tmp_path), run_here(None).summary
    for key in ("iterations", "beta", "cost"):
        assert found[key] == pytest.approx(getattr(expected, key), rel=1e-5)
    on_the_wire = re.findall(r"sent by host\d: (\d+)", done.stdout)
    for sent, rank in zip(on_the_wire, found["traffic"], strict=True):
        assert int(sent) > rank["bytes"] > 0
