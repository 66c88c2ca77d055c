kind: riccati
title: A chain with every second node actuated, against the central Riccati equation
problem:
  plant: {chain: {nodes: 1000}}
  horizon: 30
  locality: {hops: 2, containment: approximate}
  uncertainty: {criterion: l1}
  algorithm: {method: nominal}
at_least: 100
