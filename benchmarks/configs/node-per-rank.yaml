# The ranks share the machine's cores, so only the traffic means anything here.
kind: runs
title: One node per rank
problem:
  plant: {ring: {nodes: 10, seed: 420, spectral_radius: 3}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: minimize, max_iterations: 2}
series:
  ring:
    vary: {ranks: [4, 8, 16, 32, 64], plant.ring.nodes: [4, 8, 16, 32, 64]}
  # Random rings differ in how many rounds they need. Tiled ones are equally hard.
  tiled:
    set: {plant: {tiled_ring: {jitter: 0.05, seed: 1}}}
    vary: {ranks: [10, 20, 60], plant.tiled_ring.nodes: [10, 20, 60]}
columns: [seconds, memory_mb, rounds, bytes, bytes_per_round, peers]
targets:
  - {what: "peers per rank, 64 over 8 ranks", figure: peers, of: ring@64, over: ring@8, at_most: 1}
  - {what: "bytes per rank and round, 64 over 8 ranks", figure: bytes_per_round, of: ring@64, over: ring@8, at_most: 1.25}
  - {what: "tiled ring: bytes per rank, 60 over 10 ranks", figure: bytes, of: tiled@60, over: tiled@10, at_most: 1.25}
plots:
  - {name: ranks, x: ranks, log: false, series: [ring, tiled], figures: [bytes, bytes_per_round, peers, rounds, seconds, memory_mb]}
