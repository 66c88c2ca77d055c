"""Settings that a user leaves to the product: `auto` sizes, and the choices of a first run.

Both work on a tree, which is a config as nested mappings whose keys are not yet checked.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from dphi_mpi.problem.settings import SIGNAL_KEYS

AUTO = "auto"
HOPS, HORIZON = "locality.hops", "horizon"

_SMALLEST = {HOPS: 0, HORIZON: 1}
_FIRST_SLACK = 0.1


def auto_keys(tree: Mapping[str, Any]) -> tuple[str, ...]:
    """The dotted keys that are `auto`."""
    values = {key: _value(tree, key) for key in _SMALLEST}
    return tuple(k for k, v in values.items() if isinstance(v, str) and v.strip().lower() == AUTO)


def with_numbers(tree: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in which each `auto` is its key's smallest value, so that the tree can be checked."""
    return with_values(tree, {key: _SMALLEST[key] for key in auto_keys(tree)})


def with_auto(tree: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """A copy in which these keys are `auto`."""
    return with_values(tree, dict.fromkeys(keys, AUTO))


def first_run_choices(tree: Mapping[str, Any], has_lines: bool) -> dict[str, Any]:
    """What a first run chooses, by dotted key. `has_lines` says that the plant is a power grid.

    A key that `tree` gives is left out, and so is a choice that would work against such a key.

    >>> first_run_choices({"horizon": 5, "algorithm": {"beta_max": 2}}, False)["algorithm.method"]
    'best-cost'
    """

    def given(section: str, *keys: str) -> bool:
        return any(_value(tree, f"{section}.{key}") is not None for key in keys)

    def is_other(key: str, usual: str) -> bool:
        return str(_value(tree, key) or usual).strip().lower().replace("_", "-") != usual

    choices: dict[str, Any] = {
        "feedback": "state",
        HORIZON: AUTO,
        HOPS: AUTO,
        "locality.containment": "approximate",
        "uncertainty.criterion": "l1",
        "uncertainty.channels": "lines" if has_lines else "inputs",
        "algorithm.method": "best-cost",
        "algorithm.cost_slack": _FIRST_SLACK,
    }
    if not has_lines and not is_other("feedback", "full-control") and _value(tree, "feedback"):
        choices["uncertainty.channels"] = "sensors"  # full control has no inputs
    if given("uncertainty", *SIGNAL_KEYS.values(), "models") or (
        has_lines and given("uncertainty", "blocks")
    ):
        del choices["uncertainty.channels"]
    if given("algorithm", "beta_max", "cost_max") or is_other("algorithm.method", "best-cost"):
        del choices["algorithm.cost_slack"]
    return {key: value for key, value in choices.items() if _value(tree, key) is None}


def _value(tree: Any, dotted: str) -> Any:
    for key in dotted.split("."):
        tree = tree.get(key) if isinstance(tree, Mapping) else None
    return tree


def with_values(tree: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with new values for some dotted keys. What is no mapping, but should be, stays."""
    changed = dict(tree)
    for dotted, value in values.items():
        key, _, rest = dotted.partition(".")
        if not rest:
            changed[key] = value
        elif isinstance(section := changed.get(key) or {}, Mapping):
            changed[key] = with_values(section, {rest: value})
    return changed
