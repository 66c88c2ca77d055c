kind: runs
title: Two ranks against one
problem:
  plant: {tiled_ring: {nodes: 100000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: minimize, beta_max: 2.8}
series:
  ring:
    vary: {ranks: [1, 2]}
  grid:
    set:
      plant: {matpower: {file: case1354pegase.m}}
      horizon: 15
      performance: {}
      algorithm: {method: minimize, max_iterations: 30}
    vary: {ranks: [1, 2]}
repeats: 3
columns: [seconds, setup_seconds, phi_seconds, d_share, memory_mb]
targets:
  - {what: "ring: times faster", figure: seconds, of: ring@1, over: ring@2, at_least: 1.8}
  - {what: "case1354pegase: times faster", figure: seconds, of: grid@1, over: grid@2, at_least: 1.6}
  - {what: "case1354pegase: times faster in the Φ steps", figure: phi_seconds, of: grid@1, over: grid@2}
