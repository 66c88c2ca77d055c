kind: tradeoff
title: Cost against margin on the IEEE 118-bus grid
problem:
  plant: {matpower: {file: pglib_opf_case118_ieee.m}}
  horizon: 15
  locality: {hops: 2}
  uncertainty: {criterion: nu, input: 1}
criteria: [nu, linf]
shared: 5
beyond: 3
