# The paper's ten-node ring: Algorithm 1 under the nu criterion.
plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
feedback: state
horizon: 30
locality: {hops: 2}
performance: {input: 50}
uncertainty: {criterion: nu, input: 1}  # Delta reads z = x + B u
algorithm: {method: minimize, beta_step: 0.05, beta_max: 2.55}
