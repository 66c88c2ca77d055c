kind: runs
title: One Φ step under output feedback, against the size of the ring
problem:
  plant: {tiled_ring: {nodes: 20000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: fixed-scaling}
series:
  output:
    set: {feedback: output, algorithm.beta_max: 3.3}
    vary: {plant.tiled_ring.nodes: [250, 500, 1000]}
columns: [seconds, setup_seconds, phi_seconds, us_per_node_round, rounds, memory_mb, kb_per_node]
targets:
  - {what: "output feedback: time per node and round, 1,000 over 250 nodes", figure: us_per_node_round, of: output@1000, over: output@250, at_most: 1.3}
  - {what: "output feedback: memory per node, 1,000 over 250 nodes", figure: kb_per_node, of: output@1000, over: output@250, at_most: 1}
plots:
  - {name: output, x: nodes, series: [output], figures: [phi_seconds, us_per_node_round, memory_mb]}
