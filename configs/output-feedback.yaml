# Output feedback: the controller sees only y = C x + v.
plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
feedback: output
horizon: 30
locality: {hops: 2}
performance: {input: 50}
uncertainty: {criterion: nu, input: 1}
algorithm: {method: minimize, beta_max: 3.2}
