plant:
  ring:
    nodes: 6
    seed: 420
    spectral_radius: 1.2
feedback: state
horizon: 3
locality:
  hops: 1
  speed: null
  delay: 0.0
  containment: approximate
  graph: null
performance:
  state: 1.0
  input: 5.0
  disturbance: 1.0
  noise: 1.0
  norm: h2
uncertainty:
  criterion: l1
  state: 1.0
  input: 1.0
  disturbance: 1.0
  noise: 0.0
  blocks: null
  channels: states
  size: 0.05
algorithm:
  method: nominal
  beta_step: 0.05
  beta_max: null
  cost_max: null
  beta_weight: null
  d_step: null
  seed: 0
  max_iterations: 10000
solver:
  backend: kernel
  tolerance: 1.0e-06
  scaling_tolerance: 0.0001
  max_rounds: 20000
limits:
  memory_gb: 256.0
  patch: 1000
  horizon: 10000
  coupled: 1000
  array_gb: 4.0
