# What freeze.py asked of this release, and the tests ask again.
feeders:  # and their objectives
  hand.yaml: [cost]
  batteries.yaml: [cost]
  stepped.yaml: [loss]
  meshed.yaml: [cost, loss]
  load-parts.yaml: [cost]
  converted.yaml: [cost]
  from-matpower.yaml: [cost]
  from-pandapower.yaml: [loss]
  three-phase.yaml: [loss]
  tables: [cost]
  workbook.xlsx: [cost]
runs:  # a testbed, and options of `run`
  newton: [hosted, {}]
  pds: [hosted, {algorithm: pds}]
  admm: [hosted, {algorithm: admm, objective: loss}]
  enapp: [hosted, {algorithm: enapp, objective: loss, damping: 0.1}]
  d-sdp-admm: [hosted, {algorithm: d-sdp-admm}]
  every-setting: [hosted, {exchange: request, curtail: true, tolerance: 1.0e-10, max_iterations: 90, pace_ms: 1, timeout: 20, delay_ms: 1, stand_in: true}]
  three-phase: [three-phase, {objective: loss}]
experiments:  # commands, given in turn to the daemons of the testbed `named`
  as-deployed: run testbeds/named/testbed.yaml
  another-feeder: run testbeds/named/testbed.yaml --feeder feeders/tables --edge village,farm,substation
  batteries: plan feeders/batteries.yaml profiles/day.csv --testbed testbeds/named/testbed.yaml
  meshed: run testbeds/named/testbed.yaml --feeder feeders/converted.yaml
  status: status testbeds/named/testbed.yaml
saved:  # commands whose `--out` is kept, in the folder of that name
  planned: plan feeders/batteries.yaml profiles/day.csv
  with-taps: solve feeders/stepped.yaml --taps --objective loss
  with-pandapower-taps: solve feeders/from-pandapower.yaml --taps --objective loss
  followed-ahead: follow follow/ahead.yaml
documents:  # commands whose JSON keys are kept
  solve: solve feeders/hand.yaml --edge mill
  solve-three-phase: solve feeders/three-phase.yaml --objective loss
  taps-three-phase: solve feeders/overlay-on-three-phase.yaml --objective loss --taps
  plan-three-phase: plan feeders/overlay-on-three-phase.yaml profiles/dated.csv --objective loss
  flow: flow feeders/hand.yaml
  compare: compare feeders/hand.yaml --algorithms newton
  simulate: simulate feeders/hand.yaml --trials 1
  packets: traffic solved/traffic.pcap --packets --limit 0
  demo: demo
