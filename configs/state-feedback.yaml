# State feedback under l1: stable while each channel's gain is below the margin.
plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
feedback: state
horizon: 30
locality: {hops: 2}
performance: {state: 1, input: 50}
uncertainty: {criterion: l1, state: 1, input: 1}  # Delta reads z = x + B u
algorithm: {method: minimize, beta_max: 4.8}
