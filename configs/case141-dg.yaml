# The built-in case141 with made-up generators, a flexible load and a line limit.
format: 1
base: case141
vm_min: 0.95
vm_max: 1.05

sources:
  - {vm_pu: 1.04}

generators:
  - {id: solar-77, bus: 77, p_max_kw: 800, kva: 900}
  - {id: gas-96, bus: 96, p_max_kw: 1500, q_min_kvar: -500, q_max_kvar: 800, cost_per_mwh: 18, cost_per_mw2h: 1.5}
  # Draws up to 300 kW while power costs less than the 25 per MWh that it is worth.
  - {id: pump-123, bus: 123, p_min_kw: -300, cost_per_mwh: 25, cost_per_mw2h: 10}

lines:
  - {from: 1, to: 2, max_a: 700}
