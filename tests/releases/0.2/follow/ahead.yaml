format: 1
feeder: ../feeders/batteries.yaml
profile: ../profiles/day.csv
horizon: {hours: 3, forecast: ../profiles/forecast.csv}
feedback: true
plant: {load_error: 0.05, meter_noise: 0.0005}
edge:
  - {bus: school, device: sunspec704}
  - {bus: no, device: sunspec704, traits: [write_only]}
events:
  - {time: "11:00", bus: no, action: skew, steps: 1}
  - {time: "12:00", bus: school, action: stick, steps: 2}
