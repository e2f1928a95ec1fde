# Prometheus alert rules for insitu servers and cluster nodes. The thresholds are starting points: adjust them to your
# service. Only InsituDown depends on the name of the scrape job, which must start with `insitu`.
groups:
  - name: insitu
    rules:
      - alert: InsituDown
        expr: up{job=~"insitu.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: Check that the process is running, and that Prometheus sends a key that it accepts.

      - alert: InsituComponentDown
        expr: insitu_component_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.component }} of {{ $labels.instance }} stays down"
          description: The node is not ready, and calls that need the component fail. The node's log has the cause.

      - alert: InsituComponentRestarted
        expr: increase(insitu_component_restarts_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.component }} of {{ $labels.instance }} was restarted after a fault"
          description: The node's log has the cause.

      # A code's counter appears with its first error, which `increase` cannot see. The second part covers that error.
      - alert: InsituStorageErrors
        expr: |
          increase(insitu_requests_total{code=~"storage|damaged"}[10m]) > 0
          or (insitu_requests_total{code=~"storage|damaged"} unless insitu_requests_total offset 10m)
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} answers {{ $labels.call }} with the error {{ $labels.code }}"
          description: For `storage`, check the free disk space and etcd's alarms. For `damaged`, run `insitu verify`.

      - alert: InsituRequestsFailing
        expr: |
          sum by (instance) (rate(insitu_requests_total{code=~"internal|unavailable|outcome_unknown|deadline_exceeded"}[5m]))
          / sum by (instance) (rate(insitu_requests_total{call!~"health|ready|metrics"}[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to {{ $labels.instance }} fail"
          description: Read the server's log. In a cluster, also run `insitu cluster status`.

      - alert: InsituOverloaded
        expr: |
          sum by (instance) (rate(insitu_requests_total{code="overloaded"}[5m]))
          / sum by (instance) (rate(insitu_requests_total{call!~"health|ready|metrics"}[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses {{ $value | humanizePercentage }} of its requests as overloaded"
          description: Add threads or nodes, or have clients send their queries in batches.

      - alert: InsituSlowSearches
        expr: |
          histogram_quantile(0.99, sum by (instance, le) (rate(insitu_request_seconds_bucket{call=~"search|query"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The P99 latency of searches on {{ $labels.instance }} is {{ $value | humanizeDuration }}"
          description: The dashboard shows whether the time is spent in the queue or in a stage of the search.

      - alert: InsituRecallBelowTarget
        expr: insitu_observed_target - insitu_observed_recall > 0.02 and insitu_observed_queries >= 100
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The recall of {{ $labels.index }} on {{ $labels.instance }} is below its target"
          description: The audit has not corrected the shortfall. Check whether clients fix `probes` or `rerank`.

      - alert: InsituRecallCorrectionHigh
        expr: insitu_recall_correction >= 16
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "Searches of {{ $labels.index }} do extra work to meet their recall target"
          description: The queries differ from the stored vectors, and the audit has widened their searches.
