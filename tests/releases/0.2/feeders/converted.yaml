# Written by opf-host (9ef0b702)
format: 1
name: converted
credit: "Made up for the tests."
kv: 11
vm_min: 0.95
vm_max: 1.05
sources:
  - {id: grid, bus: sub, cost_per_mw2h: 2, cost_per_mwh: 60, cost_per_hour: 3, vm_pu: 1.02, va_deg: 5}
  - {id: other, bus: east, cost_per_mw2h: 4, cost_per_mwh: 64, vm_pu: 1.015, va_deg: 4.6, position: 5}
generators:
  - {id: solar, bus: "no", kva: 450, p_min_kw: 300, p_max_kw: 300, p_kw: 300, solar: true}
  - {id: diesel, bus: "1.10", p_max_kw: 500, q_min_kvar: -150, q_max_kvar: 300, cost_per_mw2h: 30, cost_per_mwh: 50, cost_per_mvar2h: 20, cost_per_mvarh: 0.5, p_kw: 100, q_kvar: 20}
  - {id: pump, bus: mill, p_min_kw: -120, q_min_kvar: -100, cost_per_mw2h: 80, cost_per_mwh: 75, kvar_per_kw: 0.4, p_max_kw: 0}
  - {id: gas, bus: school, p_max_kw: 300, q_min_kvar: -100, q_max_kvar: 100, p_cost_points: [0, 0, 150, 6, 300, 21], q_cost_points: [-100, 0.2, 0, 0, 100, 0.1]}
  - {id: store, bus: school, battery: {kw: 200, kwh: 500, start_kwh: 200, efficiency: 0.95, cost_per_mwh: 3, min_kwh: 40, end_kwh: 220}, p_max_kw: 0}
buses:
  - {id: sub}
  - {id: "010"}
  - {id: school, p_kw: 250, q_kvar: 80, vm_min: 0.96, vm_max: 1.04}
  - {id: "1.10", p_kw: 620.5, q_kvar: 210}
  - {id: mill, p_kw: 800, q_kvar: 450, shunt_kw: 4, shunt_kvar: 150, current_kw: 200, current_kvar: 100, impedance_kw: 300, impedance_kvar: 150, shunt_loss_kw: 1.5}
  - {id: "no", kv: 0.4, p_kw: 90, q_kvar: 30}
  - {id: east}
lines:
  - {id: sub-010, from: sub, to: "010", r_ohm: 0.55, x_ohm: 0.7, g_us: 2, b_us: 60, max_kva: 2857.8838324886474, limit_kind: end_current}
  - {id: "010-school", from: "010", to: school, r_ohm: 1.64, x_ohm: 1.12}
  - {id: "010-school/2", from: "010", to: school, r_ohm: 1.8, x_ohm: 1.1}
  - {id: "1.10-school", from: "1.10", to: school, r_ohm: 1.37, x_ohm: 0.93}
  - {id: "010-mill", from: "010", to: mill, r_ohm: 0.66, x_ohm: 0.45, max_kva: 1500}
  - {id: transformer, from: mill, to: "no", r_ohm: 0.003, x_ohm: 0.012, tap: 0.99, shift_deg: 30, tap_min: 0.97, tap_max: 1.01, tap_steps: 4}
  - {id: tie, from: "1.10", to: mill, r_ohm: 2.1, x_ohm: 0.9, angle_min_deg: -0.5, angle_max_deg: 0.02}
  - {id: east-school, from: east, to: school, r_ohm: 2.5, x_ohm: 2.2, max_kva: 900, limit_kind: power}
capacitors:
  - {id: bank, bus: school, step_kvar: 60, steps: 3, steps_on: 1}
