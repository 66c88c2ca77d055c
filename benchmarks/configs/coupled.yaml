kind: runs
title: One bounded Φ step with coupled columns, per node, against the central model
problem:
  plant: {tiled_ring: {nodes: 100000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: fixed-scaling}
series:
  l1:
    set: &l1 {uncertainty.criterion: l1, algorithm.beta_max: 4.8}
  l1 by ADMM:
    set: {<<: *l1, solver.coupled: admm}
  l1 central:
    solver: central
    set: {<<: *l1, plant.tiled_ring.nodes: 200}
  output:
    set: &output {feedback: output, algorithm.beta_max: 3.3, plant.tiled_ring.nodes: 2000}
  output central:
    solver: central
    set: {<<: *output, plant.tiled_ring.nodes: 30}
repeats: 3
columns: [seconds, us_per_node, setup_seconds, phi_seconds, rounds, reductions, memory_mb]
targets:
  - {what: "L1: times faster per node", figure: us_per_node, of: l1 central, over: l1, at_least: 200}
  - {what: "the same by ADMM", figure: us_per_node, of: l1 central, over: l1 by ADMM}
  - {what: "output feedback: times faster per node", figure: us_per_node, of: output central, over: output, at_least: 200}
