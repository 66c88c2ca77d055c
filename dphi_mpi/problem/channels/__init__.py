"""The kinds of uncertainty that `uncertainty.channels` can name.

A *channel* is one diagonal entry of the uncertainty Δ: it reads z = Hx x + Hu u, and its output q
enters the plant as w = Ew q and v = Ev q. A kind says what the channels are, by giving H and E. It
is one file in this package and one entry of `CHANNEL_KINDS`. The kind in `models` has no entry
there, since the key `uncertainty.models` selects it.
"""

from collections.abc import Mapping

from dphi_mpi.problem.channels import inputs, lines, sensors, states
from dphi_mpi.problem.channels.kind import ChannelKind

CHANNEL_KINDS: Mapping[str, ChannelKind] = {
    "states": states.KIND,
    "lines": lines.KIND,
    "inputs": inputs.KIND,
    "sensors": sensors.KIND,
}
