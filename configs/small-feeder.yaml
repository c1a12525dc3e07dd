# A made-up 11 kV feeder with a solar farm and a diesel set. docs/feeders.md lists every key.
#
#   substation -- junction -- school -- village
#                    |
#                   mill -- farm
format: 1
name: small-feeder
kv: 11
vm_min: 0.95
vm_max: 1.05

sources:
  - {id: grid, bus: substation, vm_pu: 1.02, cost_per_mwh: 60, cost_per_mw2h: 2}

generators:
  - {id: solar, bus: farm, p_max_kw: 400, kva: 450, p_kw: 300}
  - id: diesel
    bus: village
    p_max_kw: 500
    q_min_kvar: -150
    q_max_kvar: 300
    cost_per_mwh: 50
    cost_per_mw2h: 30

buses:
  - {id: substation}
  - {id: junction}
  - {id: school, p_kw: 250, q_kvar: 80}
  - {id: village, p_kw: 620.5, q_kvar: 210}
  - {id: mill, p_kw: 800, q_kvar: 450, shunt_kvar: 150}
  - {id: farm, p_kw: 90, q_kvar: 30}

lines:
  - {from: substation, to: junction, r_ohm: 0.55, x_ohm: 0.7, max_a: 200}
  - {from: junction, to: school, r_ohm: 0.82, x_ohm: 0.56}
  - {from: school, to: village, r_ohm: 1.37, x_ohm: 0.93}
  - {from: junction, to: mill, r_ohm: 0.66, x_ohm: 0.45, max_kva: 2000}
  - {from: mill, to: farm, r_ohm: 1.9, x_ohm: 0.8}
  - {id: tie, from: village, to: farm, r_ohm: 2.1, x_ohm: 0.9, in_service: false}
