format: 1
feeder: ../../feeders/overlay-on-three-phase.yaml
host: 127.0.0.1:14100
feedback: false
control: {write: false}
pis:
  - buses: [gate]
    address: 127.0.0.1:14101
    devices:
      - driver: modbus
        address: 127.0.0.1:14110
        generator: store
        phases: [2, 3, 1]
        registers:
          - {quantity: soc_percent, address: 0, type: uint16, scale: 0.1}
          - {quantity: volts_a, address: 1, type: uint16, minimum: 6000, maximum: 8000}
          - {quantity: volts_b, address: 2, type: uint16}
          - {quantity: volts_c, address: 3, type: uint16}
