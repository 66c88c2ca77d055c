# Each exchange waits 50 µs, and each reduction 1 ms; see delayed.py.
kind: runs
title: On a slow network, against an earlier release
problem:
  plant: {tiled_ring: {nodes: 1000, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: minimize, beta_max: 2.8}
series:
  nu: {latency: 5.0e-5, set: &nu {}}
  nu before: {latency: 5.0e-5, set: *nu, solver: before}
  linf: {latency: 5.0e-5, set: &linf {uncertainty.criterion: linf, algorithm.beta_max: 5}}
  linf before: {latency: 5.0e-5, set: *linf, solver: before}
  l1: {latency: 5.0e-5, set: &l1 {uncertainty.criterion: l1, algorithm.beta_max: 5.4}}
  l1 before: {latency: 5.0e-5, set: *l1, solver: before}
  output: {latency: 5.0e-5, set: &output {feedback: output, algorithm: {method: fixed-scaling, beta_max: 3.3}, plant.tiled_ring.nodes: 200}}
  output before: {latency: 5.0e-5, set: *output, solver: before}
columns: [seconds, rounds, reductions]
targets:
  - {what: "nu: times faster", figure: seconds, of: nu before, over: nu}
  - {what: "linf: times faster", figure: seconds, of: linf before, over: linf}
  - {what: "l1: times faster", figure: seconds, of: l1 before, over: l1}
  - {what: "output: times faster", figure: seconds, of: output before, over: output}
