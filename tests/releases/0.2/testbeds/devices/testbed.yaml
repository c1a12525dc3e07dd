format: 1
feeder: ../../feeders/converted.yaml
host: 127.0.0.1:14100
schedule: {period_s: 10, carry_on: true}
feedback: true
meter_noise: 0.001
settling_s: 1.5
control: {write: true, period_s: 10, failed_periods: 2, timeout_s: 0.5, max_age_s: 20, curves: true}
links:
  - {between: [mill, no], drop: 0.05, delay_ms: 10, jitter_ms: 4, seed: 1}
pis:
  - name: roof
    buses: [no]
    address: 127.0.0.1:14101
    devices:
      - {driver: sunspec, address: 127.0.0.1:14110, unit: 2, generator: solar, fallback_kw: 100, fallback_kvar: 0, q_sign: -1, read_available: true, read_voltage: true, nominal_volts: 400, write_only: true, cyclic_writes: true, command_gap_s: 0.2}
      - {driver: sunspec, address: 127.0.0.1:14110, unit: 3, bus: no, read_voltage: true, phases: [3, 1, 2]}
  - name: yard
    buses: [sub, 010, school, east, mill, 1.10]
    address: 127.0.0.1:14102
    devices:
      - {driver: sunspec, address: 127.0.0.1:14112, generator: store, fallback_kw: 0, fallback_kvar: 0, read_soc: true}
      - driver: modbus
        address: 127.0.0.1:14111
        unit: 7
        bus: 1.10
        generator: diesel
        fallback_kw: 50
        fallback_kvar: 10
        nominal_volts: 690
        write_only: true
        command_gap_s: 1
        registers:
          - {quantity: load_kw, address: 0, type: int32, scale: 0.001, minimum: 0, maximum: 900}
          - {quantity: load_kvar, address: 2, type: int16, sign: -1}
          - {quantity: available_kw, address: 10, table: input, word_order: little}
          - {quantity: heartbeat, address: 12, type: uint16}
          - {quantity: p_kw, address: 20}
          - {quantity: q_kvar, address: 22}
          - {quantity: revert_s, address: 24, type: uint32}
          - {quantity: volts_ab, address: 30, type: float64}
          - {quantity: volts_bc, address: 34}
          - {quantity: volts_ca, address: 36}
