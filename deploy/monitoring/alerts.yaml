# Prometheus alert rules for shunt. Name this file under rule_files.
groups:
  - name: shunt
    rules:
      - alert: ShuntDown
        expr: up == 0 and on (job, instance) max_over_time(shunt_build_info[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. The kernel still steers, but HTTP rules do not apply."
      - alert: ShuntNotReady
        expr: shunt_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has not read all of its rules. See shunt status."
      - alert: ShuntSourceStale
        expr: shunt_config_source_stale == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot follow its source {{ $labels.source }}, and steers by rules and endpoints that may be out of date. shunt status says why."
      - alert: ShuntStatusUnwritten
        expr: shunt_config_source_status_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write the status of Gateway API objects, so that may be out of date. Routing is not affected. shunt status says why."
      - alert: ShuntWorkloadsUnsteered
        expr: shunt_workloads{state="unsteered"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot steer {{ $value }} of its workloads, so rules do not apply to their traffic. shunt status names them."
      - alert: ShuntLeaseExpired
        expr: shunt_lease_expired == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has not renewed its lease, so kube-proxy carries the cluster's Services there, with no rules. See shunt status."
      - alert: ShuntRulesRefused
        expr: shunt_config_refused == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The newest rules do not fit the kernel tables of {{ $labels.instance }}. Raise max-ports, max-rules or max-endpoints."
      - alert: ShuntRulesBroken
        expr: shunt_config_problems{severity="error"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Some rules of {{ $labels.instance }} have errors, and keep their last good version. See shunt status."
      - alert: ShuntListenerClosed
        expr: shunt_listener_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot open {{ $labels.address }}."
      - alert: ShuntTableNearlyFull
        expr: shunt_map_entries / shunt_map_capacity > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The kernel table {{ $labels.map }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} full."
      - alert: ShuntTableFull
        expr: increase(shunt_map_insert_failures_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "A kernel table of {{ $labels.instance }} had no room for a connection."
      - alert: ShuntConnectionsRefused
        expr: >-
          sum by (service) (rate(shunt_l4_verdicts_total{verdict=~"refused|overflow"}[5m]))
          / sum by (service) (rate(shunt_l4_verdicts_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The kernel refuses {{ $value | humanizePercentage }} of connections to {{ $labels.service }}. See shunt get endpoints."
      - alert: ShuntRequestsFailing
        expr: >-
          sum by (service) (rate(shunt_http_requests_total{code=~"5..", reason!="fault"}[5m]))
          / sum by (service) (rate(shunt_http_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.service }} fail. See shunt watch --errors."
      - alert: ShuntEndpointsEjected
        expr: max by (destination) (shunt_ejected_endpoints) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.destination }} has had ejected endpoints for 15 minutes."
      - alert: ShuntAtALimit
        expr: rate(shunt_proxy_refusals_total{reason="limit"}[5m]) > 0 or rate(shunt_accept_errors_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns connections away. Raise max-connections, or its limit on open files."
      - alert: ShuntIstioSeriesFull
        expr: rate(shunt_istio_series_overflows_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} counts some traffic with no destination, where a canary's checks miss it. Raise max-istio-series."
      - alert: ShuntRateLimiterUnreachable
        expr: rate(shunt_ratelimit_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the rate limit service, so requests pass unlimited."
      - alert: ShuntCertificatesOverdue
        expr: shunt_identities{state="overdue"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot renew {{ $value }} of its certificates. They serve until they expire; shunt status says when, and why."
      - alert: ShuntCertificatesExpiring
        expr: shunt_identity_expiry_timestamp_seconds - time() < 4 * 3600 and ignoring (state) shunt_identities{state="overdue"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A certificate of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}, and renewals are overdue there. See shunt status."
      - alert: ShuntCertificatesMissing
        expr: shunt_identities{state="missing"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} identities of {{ $labels.instance }} have no valid certificate, so their mutual TLS fails. See shunt get identities."
      - alert: ShuntRootsStale
        expr: shunt_identity_roots_stale == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot read the roots, so it would miss a change of them. See shunt status."
      - alert: ShuntWorkloadsUnguarded
        expr: shunt_unguarded_workloads > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} workloads of {{ $labels.instance }} may accept what their policies deny. See shunt status."
      - alert: ShuntInboundBlocked
        expr: shunt_inbound_shut == 1 or shunt_probes_barred == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has not read the policies and admits nothing, or does not let the kubelet's probes through. See shunt status."
      - alert: ShuntAuthorityExpiring
        expr: min(shunt_identity_authority_expiry_timestamp_seconds) - time() < 30 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The mesh's CA expires in {{ $value | humanizeDuration }}. Rotate it."
