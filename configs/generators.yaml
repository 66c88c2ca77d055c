# A power grid controlled at its generators only; the margin is a relative error per line.
plant:
  matpower:
    file: example:two_areas.m  # for your own case, --set plant.matpower.file=CASE.m
    actuators: generators
horizon: 10
locality: {hops: 2, containment: approximate}
uncertainty: {criterion: l1, channels: lines}
algorithm: {method: nominal}  # for a better margin, {method: best-cost, cost_slack: 0.1}
