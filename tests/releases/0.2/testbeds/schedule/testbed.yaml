format: 1
feeder: ../../feeders/meshed.yaml
schedule: {period_s: 0.5, algorithm: newton, objective: cost, max_iterations: 80, curtail: true, timeout: 10, carry_on: true}
pis:
  - {buses: [sub, 010, school, east], address: 127.0.0.1:14101}
  - {buses: [mill, no, 1.10], address: 127.0.0.1:14102}
