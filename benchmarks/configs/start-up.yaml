kind: runs
title: The paper's ring, as a whole process with the kernels cached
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
  central: {solver: central}
columns: [seconds, phi_seconds, d_share, memory_mb]
targets:
  - {what: "2 ranks: times faster", figure: seconds, of: central, over: dphi@2, at_least: 1}
  - {what: "1 rank: times faster", figure: seconds, of: central, over: dphi@1}
