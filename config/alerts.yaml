# Example Prometheus alerts. They assume a scrape job named opencache. See docs/monitoring.md.
groups:
  - name: opencache
    rules:
      - alert: OpenCacheDown
        expr: up{job="opencache"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: OpenCacheOriginFailing
        expr: >-
          rate(opencache_origin_errors_total[5m]) / rate(opencache_origin_requests_total[5m]) > 0.05
          and increase(opencache_origin_errors_total[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of fetches from the origin of {{ $labels.provider }} fail."

      - alert: OpenCacheOriginDown
        expr: opencache_origin_up == 0 and increase(opencache_origin_failures_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Origin {{ $labels.origin }} of {{ $labels.provider }} is down."

      - alert: OpenCacheOriginSlow
        expr: histogram_quantile(0.9, rate(opencache_origin_latency_seconds_bucket[5m])) > 2.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of fetches from the origin of {{ $labels.provider }} wait over 2.5 s."

      - alert: OpenCacheOverloaded
        expr: histogram_quantile(0.99, rate(opencache_event_loop_lag_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps requests waiting over 50 ms. Add workers or a node."

      - alert: OpenCacheFileLimitNear
        # With several workers, the process metrics are the supervisor's.
        expr: >-
          process_open_fds{job="opencache"} / process_max_fds > 0.8
          or opencache_worker_connections / ignoring (worker) group_left process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of its file descriptors."

      - alert: OpenCacheCertificateExpiring
        expr: opencache_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate for {{ or $labels.provider $labels.use }} has under 14 days left."

      - alert: OpenCacheReloadRefused
        expr: opencache_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs on its old settings. Run opencache check."

      - alert: OpenCacheRestartNeeded
        expr: opencache_restart_needed == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has changed settings that wait for a restart."

      - alert: OpenCacheDiskFailing
        expr: opencache_disk_failing == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full or failing."

      - alert: OpenCacheAllocatorFailing
        expr: increase(opencache_allocator_faults_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The allocator of {{ $labels.instance }} failed a step and kept its last allocation."

      - alert: OpenCacheLeaseLapsed
        expr: opencache_sealed_lapsed == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The node of {{ $labels.provider }} does not report, or does not keep to its share."

      - alert: OpenCacheOperatorAway
        expr: opencache_operator_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no share from its operator, and keeps to its last."
