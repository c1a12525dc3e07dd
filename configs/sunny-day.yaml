# A made-up summer day in 96 steps, with one cloud at 15:00. Run it with: opf-host follow configs/sunny-day.yaml
format: 1
feeder: sunny-day/feeder.yaml
profile: sunny-day/profile.csv
algorithm: newton
objective: cost

# After two steps without a set-point, each inverter gives at most 30% of its peak.
failed_periods: 2
fallback: {kw_share: 0.3, kvar_share: 0}

# These three inverters are on daemons. The host runs the other buses and their two inverters.
edge:
  - {bus: 27, device: sunspec704}
  - {bus: 61, device: modbus}
  - {bus: 65, device: sunspec123}

# To lose a daemon for an hour and a half:
# events:
#   - {time: "12:00", bus: 27, action: kill}
#   - {time: "13:30", bus: 27, action: restart}
