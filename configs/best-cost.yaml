# The cheapest controller for a given margin, here one that Algorithm 1 stops short of.
plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
horizon: 30
locality: {hops: 2}
performance: {input: 50}
uncertainty: {criterion: nu, input: 1}
algorithm: {method: best-cost, beta_max: 2.4}
