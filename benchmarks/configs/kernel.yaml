kind: kernel
title: Columns with an active bound
problem:
  plant: {tiled_ring: {nodes: 4000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: fixed-scaling, beta_max: 2.8}
cases:
  ring, ν: {set: {}, at_least: 8}
  ring, L∞: {set: {uncertainty.criterion: linf, algorithm.beta_max: 4.8}, at_least: 8}
  case1354pegase, ν:
    set: {plant: {matpower: {file: case1354pegase.m}}, horizon: 15, performance: {}, algorithm.beta_max: 5}
