# Every key of the first release, but for the other kinds of plant. None of them may be refused.
plant: {ring: {nodes: 4, seed: 1, spectral_radius: 1.5}}
feedback: output
horizon: 6
locality: {hops: 2, speed: 2, delay: 0.5}
performance: {state: 1, input: 2, disturbance: 1, noise: 0.5, norm: h2}
uncertainty:
  {criterion: nu, state: 1, input: 1, disturbance: 1, noise: 0, blocks: node, channels: states, size: null}
algorithm:
  method: nominal
  beta_step: 0.1
  beta_max: 100
  cost_max: 1000
  beta_weight: 1
  d_step: bisection
  seed: 3
  max_iterations: 5
solver: {backend: kernel, tolerance: 1e-6, scaling_tolerance: 1e-4, max_rounds: 20000}
limits: {memory_gb: 8, patch: 100, horizon: 100, coupled: 100, array_gb: 1}
