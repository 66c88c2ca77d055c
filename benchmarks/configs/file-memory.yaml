# The ranks share the machine's cores, so only the memory means anything here.
kind: runs
title: Memory per rank, on a plant of a million states from a file
problem:
  plant: {chain: {nodes: 1000000, all_actuated: true}}
  horizon: 5
  locality: {hops: 1}
  uncertainty: {criterion: nu}
  algorithm: {method: nominal}
series:
  chain:
    vary: {ranks: [1, 2, 4, 8]}
columns: [seconds, setup_seconds, rank_memory_mb]
targets:
  - {what: "memory per rank, 8 over 2 ranks", figure: rank_memory_mb, of: chain@8, over: chain@2, at_most: 0.5}
