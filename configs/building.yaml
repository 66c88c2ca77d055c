# A building with a heater and a thermometer in every second room, under output feedback.
plant:
  file:
    path: example:building.mat  # docs/gallery.md has the equations
    time_step: 0.1667  # hours
    discretise: hold
feedback: output
horizon: 10
locality: {hops: 2, containment: approximate}
performance: {input: 0.3, noise: 0.1}
uncertainty: {criterion: l1, channels: inputs}
algorithm: {method: nominal}
