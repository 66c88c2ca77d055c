# The sizes are about the largest that the central model finishes in half a minute.
kind: runs
title: One bounded Φ step on the same problem, for each feedback and criterion
problem:
  plant: {tiled_ring: {nodes: 1500, jitter: 0.05, seed: 1}}
  horizon: 30
  locality: {hops: 2}
  performance: {input: 50}
  uncertainty: {criterion: nu, input: 1}
  algorithm: {method: fixed-scaling}
series:
  state nu:
    set: &state-nu {feedback: state, uncertainty.criterion: nu, algorithm.beta_max: 2.8}
  state nu central: {solver: central, set: *state-nu}
  state linf:
    set: &state-linf {feedback: state, uncertainty.criterion: linf, algorithm.beta_max: 4.8}
  state linf central: {solver: central, set: *state-linf}
  state l1:
    set: &state-l1 {feedback: state, uncertainty.criterion: l1, algorithm.beta_max: 4.8}
  state l1 central: {solver: central, set: *state-l1}
  full-control nu:
    set: &full-control-nu {feedback: full-control, uncertainty.criterion: nu, algorithm.beta_max: 2.8, performance: {noise: 50}, uncertainty.input: 0, uncertainty.noise: 1}
  full-control nu central: {solver: central, set: *full-control-nu}
  full-control linf:
    set: &full-control-linf {feedback: full-control, uncertainty.criterion: linf, algorithm.beta_max: 4.8, performance: {noise: 50}, uncertainty.input: 0, uncertainty.noise: 1}
  full-control linf central: {solver: central, set: *full-control-linf}
  full-control l1:
    set: &full-control-l1 {feedback: full-control, uncertainty.criterion: l1, algorithm.beta_max: 4.8, performance: {noise: 50}, uncertainty.input: 0, uncertainty.noise: 1}
  full-control l1 central: {solver: central, set: *full-control-l1}
  output nu:
    set: &output-nu {feedback: output, uncertainty.criterion: nu, algorithm.beta_max: 3.3, plant.tiled_ring.nodes: 60}
  output nu central: {solver: central, set: *output-nu}
  output linf:
    set: &output-linf {feedback: output, uncertainty.criterion: linf, algorithm.beta_max: 4.8, plant.tiled_ring.nodes: 60}
  output linf central: {solver: central, set: *output-linf}
  output l1:
    set: &output-l1 {feedback: output, uncertainty.criterion: l1, algorithm.beta_max: 4.9, plant.tiled_ring.nodes: 60}
  output l1 central: {solver: central, set: *output-l1}
columns: [seconds, phi_seconds]
targets:
  - {what: "state nu: times faster", figure: seconds, of: state nu central, over: state nu}
  - {what: "state nu: in the Φ step", figure: phi_seconds, of: state nu central, over: state nu}
  - {what: "state linf: times faster", figure: seconds, of: state linf central, over: state linf}
  - {what: "state linf: in the Φ step", figure: phi_seconds, of: state linf central, over: state linf}
  - {what: "state l1: times faster", figure: seconds, of: state l1 central, over: state l1}
  - {what: "state l1: in the Φ step", figure: phi_seconds, of: state l1 central, over: state l1}
  - {what: "full-control nu: times faster", figure: seconds, of: full-control nu central, over: full-control nu}
  - {what: "full-control nu: in the Φ step", figure: phi_seconds, of: full-control nu central, over: full-control nu}
  - {what: "full-control linf: times faster", figure: seconds, of: full-control linf central, over: full-control linf}
  - {what: "full-control linf: in the Φ step", figure: phi_seconds, of: full-control linf central, over: full-control linf}
  - {what: "full-control l1: times faster", figure: seconds, of: full-control l1 central, over: full-control l1}
  - {what: "full-control l1: in the Φ step", figure: phi_seconds, of: full-control l1 central, over: full-control l1}
  - {what: "output nu: times faster", figure: seconds, of: output nu central, over: output nu}
  - {what: "output nu: in the Φ step", figure: phi_seconds, of: output nu central, over: output nu}
  - {what: "output linf: times faster", figure: seconds, of: output linf central, over: output linf}
  - {what: "output linf: in the Φ step", figure: phi_seconds, of: output linf central, over: output linf}
  - {what: "output l1: times faster", figure: seconds, of: output l1 central, over: output l1}
  - {what: "output l1: in the Φ step", figure: phi_seconds, of: output l1 central, over: output l1}
