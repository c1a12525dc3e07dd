format: 1
name: noon
feeder: ../feeders/hand.yaml
profile: profile.csv
algorithm: newton
objective: cost
tolerance: 1.0e-9
max_iterations: 80
curtail: true
stand_in: false
plant: {feeder: ../feeders/load-parts.yaml, load_error: 0.05}
failed_periods: 2
fallback: {kw_share: 0.3, kvar_share: 0}
timeout_s: 3
edge:
  - {bus: no, device: sunspec123, traits: [no_cyclic_writes, one_connection, function_6, float_models]}
  - {bus: 1.10, device: modbus, fallback_kw: 50, fallback_kvar: 10, traits: [no_timer]}
events:
  - {time: "12:00", bus: 1.10, action: drop}
