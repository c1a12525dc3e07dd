# Written by hand, with nearly every key of the format.
format: 1
name: Hügel feeder
credit: Made up for the tests.
kv: 11
vm_min: 0.95
vm_max: 1.05

sources:
  - {id: grid, bus: sub, vm_pu: 1.02, va_deg: 5, cost_per_mwh: 60, cost_per_mw2h: 2, cost_per_hour: 3}

generators:
  - {id: solar, bus: no, solar: true, p_min_kw: 300, p_max_kw: 300, kva: 450, p_kw: 300}
  - id: diesel
    bus: 1.10
    p_max_kw: 500
    q_min_kvar: -150
    q_max_kvar: 300
    cost_per_mwh: 50
    cost_per_mw2h: 30
    p_kw: 100
    q_kvar: 20
  - {id: pump, bus: mill, p_min_kw: -120, cost_per_mwh: 75, cost_per_mw2h: 80}
  - {id: spare, bus: mill, p_max_kw: .inf, in_service: false}

buses:
  - {id: sub}
  - {id: 010}
  - {id: school, p_kw: 250, q_kvar: 80, vm_min: 0.96, vm_max: 1.04}
  - {id: 1.10, p_kw: 620.5, q_kvar: 210}
  - {id: mill, p_kw: 800, q_kvar: 450, shunt_kw: 4, shunt_kvar: 150}
  - {id: no, kv: 0.4, p_kw: 90, q_kvar: 30}
  - {id: ruin, p_kw: 40, in_service: false}

lines:
  - {from: sub, to: 010, r_ohm: 0.55, x_ohm: 0.7, g_us: 2, b_us: 60, max_a: 200}
  - {from: 010, to: school, r_ohm: 1.64, x_ohm: 1.12}
  - {from: 010, to: school, r_ohm: 1.8, x_ohm: 1.1}
  - {from: 1.10, to: school, r_ohm: 1.37, x_ohm: 0.93}
  - {from: 010, to: mill, r_ohm: 0.66, x_ohm: 0.45, max_kva: 2000}
  - {id: transformer, from: mill, to: no, r_ohm: 0.003, x_ohm: 0.012, tap: 0.99, shift_deg: 30}
  - {from: mill, to: ruin, r_ohm: 1, x_ohm: 1}
  - {id: tie, from: 1.10, to: mill, r_ohm: 2.1, x_ohm: 0.9, in_service: false}
