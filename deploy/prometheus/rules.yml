# Alert rules for pgtide. Name this file under rule_files, and call the scrape job "pgtide".
groups:
  - name: pgtide
    rules:
      - alert: PgtideProblem
        expr: pgtide_findings{severity="problem"} > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'Cluster {{ $labels.cluster }} on {{ $labels.instance }} has the problem {{ $labels.kind }}.'
          description: Run "pgtide status" there. It says what to do.

      - alert: PgtideDown
        expr: up{job="pgtide"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'pgtide on {{ $labels.instance }} does not answer.'
          description: That host takes no scheduled backups, and sends no alerts.

      # A host that service discovery has dropped has no "up" either.
      - alert: PgtideClusterMissing
        expr: max_over_time(pgtide_status_up[1d]) unless pgtide_status_up unless on (instance) up{job="pgtide"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'Cluster {{ $labels.cluster }} on {{ $labels.instance }} is no longer reported.'
          description: If it was removed on purpose, this ends after a day.

      - alert: PgtideBlind
        expr: pgtide_status_up == 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: 'pgtide cannot look at cluster {{ $labels.cluster }} on {{ $labels.instance }}.'
          description: Read the log of "pgtide serve" there.

      - alert: PgtideMessagesUnsent
        expr: pgtide_messages_unsent > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: 'Messages about cluster {{ $labels.cluster }} on {{ $labels.instance }} are not getting out.'
          description: Run "pgtide check --email" there.

      - alert: PgtideNotScraped
        expr: absent(up{job="pgtide"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Prometheus scrapes no pgtide.
          description: These rules need a scrape job named "pgtide".
