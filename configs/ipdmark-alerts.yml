# Prometheus alerts. "critical" means that marking or detection has stopped, or that traffic was harmed.
# After a change:  promtool test rules ipdmark-alerts-test.yml

groups:
  - name: ipdmark
    rules:
      - alert: IpdmarkDaemonDown
        expr: up{job=~"ipdmark-embedder|ipdmark-detector"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} does not answer."
          action: "Read `journalctl -u {{ $labels.job }}`. Without the embedder, traffic flows unmarked."

      - alert: IpdmarkReloadFailed
        expr: >-
          ipdmark_embedder_config_last_reload_successful == 0 or ipdmark_detector_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} refused its config, and runs on the old one."
          action: "`journalctl -u {{ $labels.job }}` says why. Mend the config and reload, or restart if it asks for that."

      - alert: IpdmarkEventsDropped
        expr: >-
          increase(ipdmark_embedder_events_dropped_total[10m]) > 0
          or increase(ipdmark_detector_events_dropped_total[10m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} dropped events, so some flows cannot be traced."
          action: Free space on the event log's disk, or restart whatever reads its pipe.

      - alert: IpdmarkClockUnsynchronised
        expr: ipdmark_embedder_clock_synchronised == 0 or ipdmark_detector_clock_synchronised == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "NTP does not hold the clock at {{ $labels.instance }}."
          action: Run chrony or systemd-timesyncd, and check that it reaches its servers.

  - name: ipdmark-embedder
    rules:
      - alert: IpdmarkRulesMissing
        expr: ipdmark_embedder_firewall_rules_present == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The embedder at {{ $labels.instance }} cannot put its firewall rules back, so nothing is marked."
          action: Read the error in `journalctl -u ipdmark-embedder`.

      - alert: IpdmarkRulesKeepVanishing
        expr: increase(ipdmark_embedder_firewall_repairs_total[15m]) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Something keeps removing the embedder's firewall rules at {{ $labels.instance }}."
          action: Find the tool that rewrites the firewall. Give it the rules, and set manage_firewall = false.

      - alert: IpdmarkPacketsLost
        expr: increase(ipdmark_embedder_lost_packets_total[10m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The kernel dropped packets that the embedder at {{ $labels.instance }} was holding."
          action: Look for a firewall reload or a link that went down. A smaller budget puts fewer packets at risk.

      - alert: IpdmarkFailingOpen
        expr: >-
          rate(ipdmark_embedder_unmarked_packets_total{reason=~"flow_limit|held_limit|queue_full|no_symbols|challenge_limit"}[2m])
          > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Selected packets pass the embedder at {{ $labels.instance }} unmarked: {{ $labels.reason }}."
          action: >-
            Narrow the selectors. Or raise max_flows for flow_limit and max_held for held_limit,
            and give the embedder more CPU (workers, priority) for queue_full and no_symbols.
            For challenge_limit, challenge each host rather than each flow.

      # A thousand packets are more than a passing burst of connections leaves unmarked.
      - alert: IpdmarkFlowsTooFast
        expr: increase(ipdmark_embedder_unmarked_packets_total{reason="flow_rate"}[10m]) > 1000
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Hosts behind {{ $labels.instance }} open flows too fast, so their short flows pass unmarked."
          action: Look for a scan, or a resolver, and leave its traffic out of the selectors.

      - alert: IpdmarkFlowsBypass
        expr: >-
          increase(ipdmark_embedder_offloaded_flows_total[10m]) > 0
          or ignoring (reason) increase(ipdmark_embedder_unmarked_packets_total{reason="redirected"}[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A flowtable or a proxy at {{ $labels.instance }} takes selected flows, so they are not marked."
          action: "`ipdmark status` says which, and what to do."

      - alert: IpdmarkOverflows
        expr: rate(ipdmark_embedder_overflows_total[5m]) / rate(ipdmark_embedder_packets_total[5m]) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the packets of selector {{ $labels.selector }}
            at {{ $labels.instance }} leave before their time.
          action: >-
            Set rule = "auto", raise the budget, or lower the step. `ipdmark plan` gives the figures.
            For a challenge, raise max_held or shorten the hold.

      # Each active flow is sampled once a second, so the rates count flows. Those under the burst rule
      # are taken off, since their dwell stays under one step at any ρ.
      - alert: IpdmarkRhoNearOne
        expr: >-
          rate(ipdmark_embedder_flow_rho_count[5m])
          - ignoring (le) rate(ipdmark_embedder_flow_rho_bucket{le="0.8"}[5m])
          - ignoring (rule) avg_over_time(ipdmark_embedder_flows{rule="burst"}[5m])
          > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Flows under the packet rule at {{ $labels.instance }} have ρ above 0.8, so their dwell nears the budget."
          action: Set rule = "auto", or lower the step. `ipdmark status` names the flows.

      # Only while the lattice marks a flow: a challenge has no step, and bears milliseconds.
      - alert: IpdmarkLateReleases
        expr: >-
          histogram_quantile(0.99, rate(ipdmark_embedder_release_lateness_seconds_bucket[5m]))
          > ipdmark_embedder_step_seconds / 4
          and ignoring (rule) ipdmark_embedder_flows > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of packets leave the embedder at {{ $labels.instance }} more than a quarter step late."
          action: The router is short of CPU. Set priority and cpus, add workers, or raise the step.

  - name: ipdmark-detector
    rules:
      - alert: IpdmarkCaptureDrops
        expr: rate(ipdmark_detector_capture_drops_total[5m]) > 0.001 * rate(ipdmark_detector_packets_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The detector at {{ $labels.instance }} misses {{ $value | humanize }} packets a second."
          action: Set a filter, add workers, or raise buffer_mib.

      - alert: IpdmarkLogUnreadable
        expr: ipdmark_detector_unreadable_logs > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The detector at {{ $labels.instance }} cannot read a file of expect_log, so tags take longer to read."
          action: "`journalctl -u ipdmark-detector` names the file and the cause."

      - alert: IpdmarkSymbolErrors
        expr: rate(ipdmark_detector_symbol_errors_total[5m]) / rate(ipdmark_detector_symbols_total[5m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the symbols at {{ $labels.instance }} are wrong, so tags take longer to read."
          action: Compare ipdmark_detector_jitter_seconds with the step, and raise the step. Check for late releases and offloads.

      - alert: IpdmarkClockOffset
        expr: abs(ipdmark_detector_clock_offset_seconds) > ipdmark_detector_window_seconds / 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock offset at {{ $labels.instance }} is over half the window. Beyond the window nothing decodes."
          action: Check NTP on the router and on this host. If the path's own delay is that long, raise window.
