# Section V of J. S. Li and J. C. Doyle, arXiv 2204.02493.
kind: tradeoff
title: The paper's experiment
problem:
  plant: {ring: {nodes: 10, seed: 420, spectral_radius: 3}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
criteria: [nu, l1, linf]
published:
  minimize: {nu: 18, l1: 30, linf: 25}
  randomize: {nu: 18, l1: 35, linf: 35}
