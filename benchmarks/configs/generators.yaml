kind: runs
title: Grids with inputs at their generators only, and uncertain lines
problem:
  plant: {matpower: {file: pglib_opf_case118_ieee.m, actuators: generators}}
  horizon: 30
  locality: {hops: 2, containment: approximate}
  uncertainty: {criterion: l1, channels: lines}
  algorithm: {method: nominal}
series:
  118 buses: {}
  118 buses, best-cost:
    set: {algorithm.method: best-cost, algorithm.cost_slack: 0.1}
  300 buses:
    set: {plant.matpower.file: pglib_opf_case300_ieee.m}
  1354 buses:
    set: {plant.matpower.file: case1354pegase.m, locality.hops: 1, horizon: 10}
columns: [seconds, proof_seconds, verify_seconds, memory_mb, beta_looseness, cost_looseness]
targets:
  - {what: "118 buses: the margin of best-cost over the nominal one", figure: beta, of: 118 buses, over: "118 buses, best-cost", at_least: 1}
  - {what: "1,354 buses: seconds", figure: seconds, of: 1354 buses, at_most: 600}
  - {what: "1,354 buses: memory (MB)", figure: memory_mb, of: 1354 buses, at_most: 4000}
