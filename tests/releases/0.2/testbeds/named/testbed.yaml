format: 1
feeder: ../../feeders/hand.yaml
host: 127.0.0.1:14100
pis:
  - {name: north, buses: [school], address: 127.0.0.1:14101}
  - {name: south, buses: [mill, no], address: 127.0.0.1:14102}
  - {name: spare, address: 127.0.0.1:14103}
