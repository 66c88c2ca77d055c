kind: tradeoff
title: Cost against margin on the paper's ring
problem:
  plant: {ring: {nodes: 10, seed: 420, spectral_radius: 3}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
criteria: [nu, l1, linf]
shared: 6
beyond: 4
