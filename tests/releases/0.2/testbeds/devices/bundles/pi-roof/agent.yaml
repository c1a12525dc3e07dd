format: 1
name: roof
listen: "127.0.0.1:14101"
host: "127.0.0.1:14100"
keys: keys.yaml
neighbours:
  - {bus: mill, via: "no", role: parent, address: "127.0.0.1:14102", drop: 0.05, delay_ms: 10, jitter_ms: 4, seed: 1}
control:
  write: true
  period_s: 10
  failed_periods: 2
  timeout_s: 0.5
  max_age_s: 20
  curves: true
devices:
  - {driver: sunspec, address: "127.0.0.1:14110", unit: 2, generator: solar, fallback_kw: 100, read_available: true, q_sign: -1, read_voltage: true, nominal_volts: 400, write_only: true, cyclic_writes: true, command_gap_s: 0.2, fallback_kvar: 0}
  - {driver: sunspec, address: "127.0.0.1:14110", unit: 3, bus: "no", read_voltage: true, phases: [3, 1, 2]}
kv: 0.4
vm_min: 0.95
vm_max: 1.05
generators:
  - {id: solar, bus: "no", kva: 450, p_min_kw: 300, p_max_kw: 300, p_kw: 300, solar: true}
buses:
  - {id: "no", p_kw: 90, q_kvar: 30}
lines:
  - {id: transformer, from: mill, to: "no", r_ohm: 0.003, x_ohm: 0.012, tap: 0.99, shift_deg: 30}
