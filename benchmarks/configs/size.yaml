kind: runs
title: Algorithm 1 against the size of the ring
problem:
  plant: {tiled_ring: {nodes: 20000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: minimize, beta_max: 2.8}
series:
  nu:
    vary: {plant.tiled_ring.nodes: [10, 100, 1000, 10000, 100000, 1000000]}
  central:
    solver: central
    vary: {plant.tiled_ring.nodes: [10, 100, 300]}
columns: [seconds, us_per_node, d_share, d_share_with_exchanges, memory_mb, kb_per_node, rounds, reductions, bytes]
targets:
  - {what: "time per node, 100,000 over 10,000 nodes", figure: us_per_node, of: nu@100000, over: nu@10000, at_most: 1.3}
  - {what: "the D step's largest share", figure: d_share, of: nu, at_most: 0.2}
  - {what: "a million nodes: memory per node (kB)", figure: kb_per_node, of: nu@1000000, at_most: 8}
plots:
  - {name: nodes, x: nodes, series: [nu, central], figures: [seconds, us_per_node_iteration, memory_mb, rounds, bytes, d_share]}
projection: {series: nu, nodes: 100000000, ranks: 10000, latency: 5.0e-5, bandwidth: 1.0e+9}
