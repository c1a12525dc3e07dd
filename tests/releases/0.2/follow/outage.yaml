format: 1
feeder: ../feeders/hand.yaml
profile: ../profiles/dated.csv
feedback: false
stand_in: true
timeout_s: 2
edge:
  - {bus: no, device: sunspec704, traits: [slow, one_command_a_second]}
  - {bus: 1.10}
events:
  - {time: "2026-06-01T11:00+02:00", bus: 1.10, action: kill}
  - {time: "2026-06-01T12:00+02:00", bus: 1.10, action: restart}
  - {time: "2026-06-01T13:00+02:00", bus: 1.10, action: hang, steps: 1}
