kind: runs
title: One Φ step by ADMM against the central model
problem:
  plant: {tiled_ring: {nodes: 20000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: fixed-scaling}
series:
  l1:
    set: &l1 {uncertainty.criterion: l1, algorithm.beta_max: 4.8}
    vary: {plant.tiled_ring.nodes: [100, 1000, 4000]}
  l1 central:
    solver: central
    set: *l1
    vary: {plant.tiled_ring.nodes: [100, 1000]}
  output:
    set: &output {feedback: output, algorithm.beta_max: 3.3}
    vary: {plant.tiled_ring.nodes: [10, 20, 50, 250, 500, 1000]}
  output central:
    solver: central
    set: *output
    vary: {plant.tiled_ring.nodes: [10, 20, 50]}
repeats: 3
columns: [seconds, setup_seconds, phi_seconds, clarabel_seconds, us_per_node_round, rounds, memory_mb, kb_per_node]
targets:
  - {what: "L1 at 1,000 nodes: times faster", figure: phi_seconds, of: l1 central@1000, over: l1@1000, at_least: 30}
  - {what: "output feedback at 50 nodes: times faster", figure: phi_seconds, of: output central@50, over: output@50, at_least: 30}
  - {what: "output feedback: time per node and round, 1,000 over 250 nodes", figure: us_per_node_round, of: output@1000, over: output@250, at_most: 1.3}
  - {what: "output feedback: memory per node, 1,000 over 250 nodes", figure: kb_per_node, of: output@1000, over: output@250, at_most: 1}
plots:
  - {name: l1, x: nodes, series: [l1, l1 central], figures: [phi_seconds, us_per_node_round, memory_mb]}
  - {name: output, x: nodes, series: [output, output central], figures: [phi_seconds, us_per_node_round, memory_mb]}
