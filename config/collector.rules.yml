# Prometheus rules on the health of a fleet. docs/fleet.md explains the metrics.
groups:
  - name: sketchmon-fleet
    rules:
      - alert: SketchmonSensorSilent
        expr: sketchmon_collector_sensor_silence_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: "No snapshot has come from {{ $labels.sensor }} for five minutes."
      - alert: SketchmonSensorClockSkewed
        expr: abs(sketchmon_collector_sensor_clock_skew_seconds) > 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.sensor }} is off, so its traffic falls in the wrong windows."
      - alert: SketchmonSensorMismatched
        expr: sketchmon_collector_sensor_mismatch == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} has other settings than its collector, so some figures may not cover the fleet."
      - alert: SketchmonCollectorRefusing
        expr: increase(sketchmon_collector_snapshots_total{result=~"corrupt|too_large|over_limit|cannot_store"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The collector {{ $labels.sensor }} refuses snapshots: {{ $labels.result }}."
      - alert: SketchmonCollectorFailing
        expr: increase(sketchmon_collector_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The collector {{ $labels.sensor }} cannot close, roll up or expire windows; see its log."
      - alert: SketchmonStoreDamaged
        expr: sketchmon_collector_damaged_files > 0
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.sensor }} has unreadable snapshots, whose windows are partial."
      - alert: SketchmonNatsUnreachable
        expr: sketchmon_collector_nats_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The collector {{ $labels.sensor }} cannot read from NATS."
      - alert: SketchmonSnapshotsLost
        expr: increase(sketchmon_spool_lost_total[10m]) > 0 or increase(sketchmon_collector_nats_lost_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} has given up on some snapshots; see its log."
