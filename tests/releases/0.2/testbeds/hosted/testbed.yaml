format: 1
feeder: ../../feeders/hand.yaml
host: 127.0.0.1:14100
pis:
  - {buses: [sub], address: 127.0.0.1:14101, ssh: pi@localhost, packages: [clarabel]}
  - {buses: [010, mill], address: 127.0.0.1:14102}
  - {buses: [school], address: 127.0.0.1:14103}
