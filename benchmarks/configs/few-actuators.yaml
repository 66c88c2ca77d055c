kind: runs
title: Approximate containment against the size of a chain with every second node actuated
problem:
  plant: {chain: {nodes: 1000}}
  horizon: 30
  locality: {hops: 2, containment: approximate}
  uncertainty: {criterion: l1}
  algorithm: {method: nominal}
series:
  chain:
    vary: {plant.chain.nodes: [1000, 10000, 100000]}
columns: [seconds, us_per_node, proof_seconds, verify_seconds, d_share, memory_mb, kb_per_node, beta_looseness, cost_looseness, peers, rounds, reductions]
targets:
  - {what: "time per node, 100,000 over 10,000 nodes", figure: us_per_node, of: chain@100000, over: chain@10000, at_most: 1.3}
  - {what: "time per node, 100,000 over 1,000 nodes", figure: us_per_node, of: chain@100000, over: chain@1000, at_most: 1.3}
  - {what: "memory per node, 100,000 over 10,000 nodes", figure: kb_per_node, of: chain@100000, over: chain@10000, at_most: 1.3}
plots:
  - {name: nodes, x: nodes, series: [chain], figures: [seconds, us_per_node, kb_per_node]}
