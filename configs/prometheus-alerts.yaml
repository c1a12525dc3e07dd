# Alert rules for the metrics of `opf-host watch`. List this file under `rule_files` in prometheus.yml.
groups:
  - name: edge-opf
    rules:
      - alert: EdgeOpfPiSilent
        expr: edge_opf_pi_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Pi {{ $labels.pi }} does not answer."

      - alert: EdgeOpfUnitNotFollowing
        expr: edge_opf_unit_following == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Generator {{ $labels.generator }} does not follow its set-point."

      - alert: EdgeOpfDeviceDown
        expr: edge_opf_device_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.device }} of Pi {{ $labels.pi }} cannot be read."

      - alert: EdgeOpfMeasuredViolation
        expr: edge_opf_meter_violation == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The voltage at bus {{ $labels.place }} is measured beyond its limit."

      # Without this one, a page that has stopped would silence all the others.
      - alert: EdgeOpfNotWatched
        expr: absent(edge_opf_update_timestamp_seconds) or time() - edge_opf_update_timestamp_seconds > 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "opf-host watch gives no fresh metrics."
