kind: runs
title: Algorithm 1 against the central model
problem:
  plant: {tiled_ring: {nodes: 20000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: minimize, beta_max: 2.8}
series:
  nu:
    vary: {plant.tiled_ring.nodes: [20000, 100000]}
  nu central:
    solver: central
    set: {plant.tiled_ring.nodes: 200}
  linf:
    set: {uncertainty.criterion: linf, algorithm.beta_max: 5.0}
    vary: {plant.tiled_ring.nodes: [20000, 100000]}
  linf central:
    solver: central
    set: {uncertainty.criterion: linf, algorithm.beta_max: 5.0, plant.tiled_ring.nodes: 200}
columns: [seconds, us_per_node_iteration, phi_seconds, clarabel_seconds, d_share, d_share_with_exchanges, memory_mb]
targets:
  - {what: "ν at 20,000 nodes: times faster per node and iteration", figure: us_per_node_iteration, of: nu central, over: nu@20000, at_least: 100}
  - {what: "ν at 20,000 nodes: memory (MB)", figure: memory_mb, of: nu@20000, at_most: 1000}
  - {what: "ν at 100,000 nodes: times faster per node and iteration", figure: us_per_node_iteration, of: nu central, over: nu@100000, at_least: 500}
  - {what: "L∞ at 100,000 nodes: times faster per node and iteration", figure: us_per_node_iteration, of: linf central, over: linf@100000, at_least: 500}
  - {what: "L∞: the D step's share", figure: d_share, of: linf, at_most: 0.2}
