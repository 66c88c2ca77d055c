kind: runs
title: One Φ step on case1354pegase against the central model
problem:
  plant: {matpower: {file: case1354pegase.m}}
  horizon: 15
  locality: {hops: 2}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: fixed-scaling, beta_max: 5}
series:
  dphi: {}
  central: {solver: central}
columns: [seconds, setup_seconds, phi_seconds, clarabel_seconds, memory_mb]
targets:
  - {what: "Φ step after set-up: times faster", figure: phi_seconds, of: central, over: dphi, at_least: 100}
  - {what: "whole process: times faster", figure: seconds, of: central, over: dphi}
