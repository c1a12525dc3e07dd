format: 1
name: sub
listen: "127.0.0.1:14101"
host: "127.0.0.1:14100"
keys: keys.yaml
neighbours:
  - {bus: "010", via: sub, role: child, address: "127.0.0.1:14102"}
kv: 11
vm_min: 0.9
vm_max: 1.1
sources:
  - {id: grid, bus: sub, cost_per_mw2h: 2, cost_per_mwh: 60, cost_per_hour: 3, vm_pu: 1.02, va_deg: 5}
buses:
  - {id: sub}
lines:
  - {id: sub-010, from: sub, to: "010", kv: 11, r_ohm: 0.55, x_ohm: 0.7, g_us: 2, b_us: 60, max_kva: 3810.51177665153}
