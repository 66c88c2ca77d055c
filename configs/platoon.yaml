# A platoon of nine cars, of which three are automated; the margin is a relative error per actuator.
plant:
  file:
    path: example:platoon.mat  # docs/gallery.md has the equations
    time_step: 0.2  # seconds
    discretise: hold
horizon: 15
locality: {hops: 2, containment: approximate}
uncertainty: {criterion: l1, channels: inputs}
algorithm: {method: best-cost, cost_slack: 0.1}
