"""The public surface as plain data: Python names, command-line flags and config keys.

`python -m tests.release.surface > tests/release/surfaces/COMMIT.json` records that of a release.
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys

import dphi_mpi

COMMANDS = ("run", "verify", "export", "simulate", "report", "sweep", "example")


def parameters(function):
    return [
        {
            "name": parameter.name,
            "kind": parameter.kind.name,
            "default": None if parameter.default is parameter.empty else repr(parameter.default),
        }
        for parameter in inspect.signature(function).parameters.values()
    ]


def python_names():
    """Each public name and member, with its parameters if it can be called."""
    found = {}
    for name in dphi_mpi.__all__:
        item = getattr(dphi_mpi, name)
        made_by_users = inspect.isfunction(item) or name in ("Plant", "Step", "Trajectory")
        found[name] = parameters(item) if made_by_users else None
        if not inspect.isclass(item):
            continue
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        found |= {f"{name}.{field.name}": None for field in fields}
        for member in vars(item):
            if not member.startswith("_"):
                value = getattr(item, member)
                found[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) else None
    return found


def flags(command):
    words = [sys.executable, "-m", "dphi_mpi", *command.split(), "--help"]
    text = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    return sorted(set(re.findall(r"(?m)^ +(?:-h, )?(--[a-z-]+)", text)))


if __name__ == "__main__":
    commands = {command: flags(command) for command in ("", *COMMANDS)}
    print(json.dumps({"python": python_names(), "flags": commands}, indent=1))
