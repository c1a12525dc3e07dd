# The built-in case69 with made-up PV: enough to pass 1.05 p.u. at noon, and too much for vars alone to mend.
format: 1
name: case69-pv
base: case69
load_scale: 0.7
vm_min: 0.95
vm_max: 1.05

sources:
  - {vm_pu: 1.02}

generators:
  - {id: pv-18, bus: 18, solar: true, p_max_kw: 600, kva: 660, q_min_kvar: -200, q_max_kvar: 200}
  - {id: pv-27, bus: 27, solar: true, p_max_kw: 900, kva: 1000, q_min_kvar: -300, q_max_kvar: 300}
  - {id: pv-35, bus: 35, solar: true, p_max_kw: 400, kva: 440, q_min_kvar: -130, q_max_kvar: 130}
  - {id: pv-61, bus: 61, solar: true, p_max_kw: 1000, kva: 1100, q_min_kvar: -330, q_max_kvar: 330}
  - {id: pv-65, bus: 65, solar: true, p_max_kw: 800, kva: 880, q_min_kvar: -260, q_max_kvar: 260}
