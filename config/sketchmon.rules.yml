groups:
  # What sketchmon cannot say about itself.
  - name: sketchmon-health
    rules:
      - alert: SketchmonDown
        expr: up{job="sketchmon"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its traffic is not being watched"

      - alert: SketchmonCaptureStalled
        expr: sketchmon_capture_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Capture on {{ $labels.sensor }} has stalled; its /healthz says why"

      - alert: SketchmonInterfaceDown
        expr: sketchmon_interface_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.sensor }} is absent or down"

      - alert: SketchmonReloadFailed
        expr: sketchmon_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} refused its new configuration and runs with the old one; its log says why"

      - alert: SketchmonOutputFailing
        expr: increase(sketchmon_output_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.output }} on {{ $labels.sensor }} keeps failing; the log says why"

      - alert: SketchmonOutputLosing
        expr: increase(sketchmon_output_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.output }} on {{ $labels.sensor }} has lost alerts or windows"

      - alert: SketchmonAlertsOverflowing
        expr: increase(sketchmon_alert_overflow_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "More keys break a rule on {{ $labels.sensor }} than alerts.max_active has room for"

  # For a sensor that does not send its alerts to Alertmanager itself. One that does is left out, so none comes twice.
  - name: sketchmon-traffic
    rules:
      - alert: SketchmonTraffic
        expr: >
          (
            sketchmon_alert_value * on (job, instance, sensor, rule, key) group_right ()
            sketchmon_alert{explained_by=""}
          ) unless on (job, instance, sensor) sketchmon_output_sent_total{output=~"alertmanager/.*"}
        annotations:
          # A flood's vectors and peak are looked up for the text. As labels, each change would make a new alert.
          summary: >-
            {{ $labels.rule }} on {{ $labels.sensor }}: {{ $labels.key }} is at {{ $value | humanize }}
            {{- $of := printf "{instance=%q, sensor=%q, rule=%q, key=%q}" $labels.instance $labels.sensor $labels.rule $labels.key }}
            {{- range printf "sort_desc(sketchmon_alert_vector%s)" $of | query }}, {{ .Labels.vector }} {{ .Value | humanizePercentage }}{{ end }}
            {{- range printf "sketchmon_alert_peak_packets_per_second%s" $of | query }}, peak {{ .Value | humanize }} packets/s{{ end }}
            {{- range printf "sketchmon_alert_peak_bits_per_second%s" $of | query }}, {{ .Value | humanize }}bit/s{{ end }}
