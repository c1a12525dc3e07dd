format: 1
feeder: ../../feeders/hand.yaml
schedule: {period_s: 30, algorithm: pds, objective: loss, step: 0.01, tolerance: 1.0e-6, exchange: request, pace_ms: 2, warm: false}
pis:
  - {buses: [sub, 010, school, mill, no, 1.10], address: 127.0.0.1:14101}
