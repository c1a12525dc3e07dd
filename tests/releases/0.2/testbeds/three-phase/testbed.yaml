format: 1
feeder: ../../feeders/three-phase.yaml
host: 127.0.0.1:14100
pis:
  - {buses: [town], address: 127.0.0.1:14101}
  - {buses: [works], address: 127.0.0.1:14102}
