# promtool test rules config/sketchmon.rules.test.yml
rule_files: [sketchmon.rules.yml]

tests:
  - name: A state alerts once it has lasted
    interval: 1m
    input_series:
      - {series: 'up{job="sketchmon", instance="edge:9477"}', values: 1 0x10}
      - {series: 'up{job="other", instance="other:80"}', values: 0x11}
      - {series: 'sketchmon_capture_healthy{sensor="edge"}', values: 1 0x10}
      - {series: 'sketchmon_interface_up{sensor="edge", interface="eth0"}', values: 1x11}
      - {series: 'sketchmon_interface_up{sensor="edge", interface="eth1"}', values: 1 0x10}
      - {series: 'sketchmon_config_last_reload_successful{sensor="edge"}', values: 1 0x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: SketchmonDown}
      - {eval_time: 1m, alertname: SketchmonCaptureStalled}
      - {eval_time: 1m, alertname: SketchmonInterfaceDown}
      - {eval_time: 4m, alertname: SketchmonReloadFailed}
      - eval_time: 3m
        alertname: SketchmonDown
        exp_alerts:
          - exp_labels: {job: sketchmon, instance: "edge:9477", severity: critical}
            exp_annotations: {summary: "edge:9477 does not answer, so its traffic is not being watched"}
      - eval_time: 2m
        alertname: SketchmonCaptureStalled
        exp_alerts:
          - exp_labels: {sensor: edge, severity: critical}
            exp_annotations: {summary: Capture on edge has stalled; its /healthz says why}
      - eval_time: 3m
        alertname: SketchmonInterfaceDown
        exp_alerts:
          - exp_labels: {sensor: edge, interface: eth1, severity: warning}
            exp_annotations: {summary: eth1 on edge is absent or down}
      - eval_time: 6m
        alertname: SketchmonReloadFailed
        exp_alerts:
          - exp_labels: {sensor: edge, severity: warning}
            exp_annotations:
              summary: edge refused its new configuration and runs with the old one; its log says why

  - name: One failure is no alert, but one loss is
    interval: 1m
    input_series:
      - {series: 'sketchmon_output_failures_total{sensor="edge", output="snapshots"}', values: 0+1x30}
      - {series: 'sketchmon_output_failures_total{sensor="edge", output="webhook/chat"}', values: 0x9 1x20}
      - {series: 'sketchmon_output_dropped_total{sensor="edge", output="webhook/chat"}', values: 0x9 1x20}
      - {series: 'sketchmon_alert_overflow_total{sensor="edge"}', values: 0x9 7x20}
    alert_rule_test:
      - eval_time: 12m
        alertname: SketchmonOutputFailing
        exp_alerts:
          - exp_labels: {sensor: edge, output: snapshots, severity: warning}
            exp_annotations: {summary: snapshots on edge keeps failing; the log says why}
      - eval_time: 12m
        alertname: SketchmonOutputLosing
        exp_alerts:
          - exp_labels: {sensor: edge, output: webhook/chat, severity: warning}
            exp_annotations: {summary: webhook/chat on edge has lost alerts or windows}
      - eval_time: 12m
        alertname: SketchmonAlertsOverflowing
        exp_alerts:
          - exp_labels: {sensor: edge, severity: warning}
            exp_annotations: {summary: More keys break a rule on edge than alerts.max_active has room for}
      - {eval_time: 25m, alertname: SketchmonOutputLosing}
      - {eval_time: 25m, alertname: SketchmonAlertsOverflowing}

  - name: Traffic alerts are passed on only for a sensor that does not send them itself
    interval: 1m
    input_series:
      - {series: 'sketchmon_alert{sensor="edge", rule="SynFlood", key="192.0.2.1", severity="critical"}', values: 1x2}
      - {series: 'sketchmon_alert_value{sensor="edge", rule="SynFlood", key="192.0.2.1"}', values: 2500x2}
      - {series: 'sketchmon_alert{sensor="edge", rule="EntropyShift", explained_by="SynFlood"}', values: 1x2}
      - {series: 'sketchmon_alert_value{sensor="edge", rule="EntropyShift"}', values: 12x2}
      - {series: 'sketchmon_output_sent_total{sensor="edge", output="webhook/chat"}', values: 1x2}
      - {series: 'sketchmon_alert{sensor="core", rule="SynFlood", key="192.0.2.1", severity="critical"}', values: 1x2}
      - {series: 'sketchmon_alert_value{sensor="core", rule="SynFlood", key="192.0.2.1"}', values: 2500x2}
      - {series: 'sketchmon_output_sent_total{sensor="core", output="alertmanager/127.0.0.1:9093"}', values: 1x2}
    alert_rule_test:
      - eval_time: 1m
        alertname: SketchmonTraffic
        exp_alerts:
          - exp_labels: {sensor: edge, rule: SynFlood, key: 192.0.2.1, severity: critical}
            exp_annotations: {summary: "SynFlood on edge: 192.0.2.1 is at 2.5k"}

  - name: A flood that is passed on names its vectors and its peak
    interval: 1m
    input_series:
      - {series: 'sketchmon_alert{sensor="edge", rule="UdpFlood", key="192.0.2.9", severity="critical"}', values: 1x2}
      - {series: 'sketchmon_alert_value{sensor="edge", rule="UdpFlood", key="192.0.2.9"}', values: 2500x2}
      - {series: 'sketchmon_alert_vector{sensor="edge", rule="UdpFlood", key="192.0.2.9", vector="DNS reflection"}', values: 0.25x2}
      - {series: 'sketchmon_alert_vector{sensor="edge", rule="UdpFlood", key="192.0.2.9", vector="NTP reflection"}', values: 0.75x2}
      - {series: 'sketchmon_alert_vector{sensor="edge", rule="UdpFlood", key="192.0.2.8", vector="UDP flood"}', values: 1x2}
      - {series: 'sketchmon_alert_peak_packets_per_second{sensor="edge", rule="UdpFlood", key="192.0.2.9"}', values: 8100x2}
      - {series: 'sketchmon_alert_peak_bits_per_second{sensor="edge", rule="UdpFlood", key="192.0.2.9"}', values: 21300000x2}
    alert_rule_test:
      - eval_time: 1m
        alertname: SketchmonTraffic
        exp_alerts:
          - exp_labels: {sensor: edge, rule: UdpFlood, key: 192.0.2.9, severity: critical}
            exp_annotations:
              summary: "UdpFlood on edge: 192.0.2.9 is at 2.5k, NTP reflection 75%, DNS reflection 25%, peak 8.1k packets/s, 21.3Mbit/s"
