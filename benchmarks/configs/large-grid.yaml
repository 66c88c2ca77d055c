kind: runs
title: Ten iterations on case9241pegase
problem:
  plant: {matpower: {file: case9241pegase.m}}
  horizon: 15
  locality: {hops: 2}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: minimize, max_iterations: 10}
series:
  nu: {}
columns: [seconds, setup_seconds, phi_seconds, d_share, memory_mb, rounds, bytes]
targets:
  - {what: "memory (MB)", figure: memory_mb, of: nu, at_most: 8000}
