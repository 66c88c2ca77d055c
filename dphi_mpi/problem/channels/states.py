"""`channels: states`: H and E are what the config gives, by default one channel for each state."""

from dphi_mpi.problem.channels.kind import ChannelKind

KIND = ChannelKind()
