# For dphi sweep: what another hop, and a longer horizon, buy in margin and cost.
plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
horizon: 30
locality: {hops: 2}
performance: {input: 50}
uncertainty: {criterion: nu, input: 1}
algorithm: {method: minimize}
sweep:  # every combination is one run; dphi run ignores this section
  locality.hops: [1, 2, 3]
  horizon: [3, 30]
