# Full control, the dual of state feedback: noisy measurements, every state actuated.
plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
feedback: full-control
horizon: 30
locality: {hops: 2}
performance: {disturbance: 1, noise: 50}
uncertainty: {criterion: nu, disturbance: 1, noise: 1}  # Delta's output q enters as w = q, v = C q
algorithm: {method: minimize, beta_max: 2.7}
