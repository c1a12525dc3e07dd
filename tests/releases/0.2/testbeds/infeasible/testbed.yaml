format: 1
feeder: ../../feeders/overloaded.yaml
host: 127.0.0.1:14100
authentication: false
pis:
  - {buses: [sub, 010, mill], address: 127.0.0.1:14101}
