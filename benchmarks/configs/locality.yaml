kind: runs
title: Five iterations of Algorithm 1 against hops and horizon
problem:
  plant: {tiled_ring: {nodes: 5000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: minimize, beta_max: 2.8}
series:
  hops:
    set: {algorithm: {method: minimize, max_iterations: 5}}
    vary: {locality.hops: [1, 2, 3, 4, 6]}
  horizon:
    set: {algorithm: {method: minimize, max_iterations: 5}}
    vary: {horizon: [10, 20, 30, 60, 120]}
columns: [seconds, us_per_node_iteration, phi_seconds, memory_mb, rounds, bytes]
plots:
  - {name: hops, x: hops, log: false, series: [hops], figures: [seconds, phi_seconds, us_per_node_iteration, memory_mb, rounds, bytes]}
  - {name: horizon, x: horizon, log: false, series: [horizon], figures: [seconds, phi_seconds, us_per_node_iteration, memory_mb, rounds, bytes]}
