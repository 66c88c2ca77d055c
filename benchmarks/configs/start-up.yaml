kind: runs
title: The paper's ring, as a whole process
problem:
  plant: {ring: {nodes: 10, seed: 420, spectral_radius: 3}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: minimize, beta_max: 2.55}
repeats: 3
series:
  dphi:
    vary: {ranks: [1, 2]}
  first run: {ranks: 1, cold: true}
  central: {solver: central}
columns: [seconds, phi_seconds, d_share, memory_mb]
targets:
  - {what: "2 ranks: times faster", figure: seconds, of: central, over: dphi@2}
  - {what: "1 rank: times faster", figure: seconds, of: central, over: dphi@1, at_least: 4}
  - {what: "the first run over a later one", figure: seconds, of: first run, over: dphi@1, at_most: 8}
