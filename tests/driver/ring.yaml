plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
horizon: 10
locality: {hops: 2}
performance: {input: 50}
uncertainty: {criterion: nu, input: 1}
algorithm: {method: minimize, beta_step: 0.1}
