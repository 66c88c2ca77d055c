# The largest margin that any local controller has, with a proof.
plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
horizon: 30
locality: {hops: 2}
performance: {input: 50}
uncertainty: {criterion: nu, input: 1}
algorithm: {method: best-margin}
