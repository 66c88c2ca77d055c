kind: runs
title: Algorithm 1 against an earlier release
problem:
  plant: {tiled_ring: {nodes: 100000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: minimize, beta_max: 2.8}
series:
  nu: {}
  nu before: {solver: before}
  linf:
    set: &linf {uncertainty.criterion: linf, algorithm.beta_max: 5.0, plant.tiled_ring.nodes: 20000}
  linf before: {solver: before, set: *linf}
columns: [seconds, setup_seconds, phi_seconds, rounds, reductions, memory_mb]
targets:
  - {what: "ν: times faster", figure: seconds, of: nu before, over: nu, at_least: 1}
  - {what: "L∞: times faster", figure: seconds, of: linf before, over: linf, at_least: 1}
