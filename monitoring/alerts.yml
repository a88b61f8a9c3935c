# Prometheus alert rules. They expect the gateways to be scraped as the job `anabranch`.
groups:
  - name: anabranch
    rules:
      - alert: AnabranchGatewayDown
        expr: up{job="anabranch"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The gateway {{ $labels.instance }} does not answer."
      - alert: AnabranchCatalogDown
        expr: anabranch_catalog_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The gateway {{ $labels.instance }} cannot reach its catalog."
      - alert: AnabranchGatewayHalted
        expr: anabranch_halted == 1
        labels: { severity: critical }
        annotations:
          summary: "The gateway {{ $labels.instance }} has stopped serving. `anabranch admin status` says why."
      - alert: AnabranchNeedsAttention
        expr: anabranch_problems{severity="critical"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Writes fail or data is at risk. Run `anabranch admin status`."
      - alert: AnabranchBlocksWithoutCopy
        expr: anabranch_blocks_without_sound_copy > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} blocks have no whole copy. Bring nodes back, then run `anabranch admin verify`."
      - alert: AnabranchShortOfCopies
        expr: anabranch_blocks_short_of_copies > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} blocks are short of copies. Check that enough nodes are up and have room."
      - alert: AnabranchTooFewZones
        expr: anabranch_blocks_in_too_few_zones > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} blocks have their copies in too few zones. Check that each zone is up and has room."
      - alert: AnabranchNodeDown
        expr: anabranch_node_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.node }} is away. `anabranch admin status` says why."
      - alert: AnabranchNearlyFull
        expr: anabranch_available_bytes < 0.1 * (anabranch_available_bytes + anabranch_object_bytes)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Less than a tenth of the pool is free. Add a node, or delete objects."
      - alert: AnabranchDamagedReplicas
        expr: increase(anabranch_damaged_replicas_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Replicas were found missing or corrupt. `anabranch admin decisions` names the nodes."
      - alert: AnabranchJobFailing
        expr: anabranch_job_failing == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.name }} job fails. `anabranch admin job list` says why."
      - alert: AnabranchCommitLogFailing
        expr: increase(anabranch_commit_log_failures_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Too few nodes took a record of the commit log, so writes failed. `anabranch admin status` says why."
      - alert: AnabranchSnapshotStale
        expr: >-
          anabranch_snapshot_age_seconds > 1800 and on (instance) sum by (instance)
          (increase(anabranch_s3_requests_total{operation=~"PutObject|CompleteMultipartUpload",
          status="200"}[15m] offset 10m)) > 0 unless on (instance) anabranch_commit_log_on == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Objects were written, but the catalog has not been snapshotted since. A restore would lose them."
      - alert: AnabranchWebhookBehind
        expr: anabranch_webhook_lag_seconds > 900
        labels: { severity: warning }
        annotations:
          summary: "Webhook {{ $labels.webhook }} is over 15 minutes behind. `anabranch admin webhook list` says why."
      - alert: AnabranchEventsDropped
        expr: anabranch_webhook_dropped_events > 0
        labels: { severity: warning }
        annotations:
          summary: "Webhook {{ $labels.webhook }} has lost events, since its backlog was full."
      - alert: AnabranchReplicationIncomplete
        expr: >-
          anabranch_replication_stuck_buckets > 0 or anabranch_replication_failed_versions > 0 or
          anabranch_replication_lag_seconds > 900
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} lacks some versions. `anabranch admin replication status` says why."
      - alert: AnabranchRequestsFailing
        expr: >-
          sum by (instance) (rate(anabranch_s3_requests_total{status=~"500|503"}[5m])) > 0.05 * sum by
          (instance) (rate(anabranch_s3_requests_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of S3 requests fail or are told to slow down."
      - alert: AnabranchSlaMissed
        expr: rate(anabranch_sla_missed_total[15m]) > 0.05 * rate(anabranch_sla_requests_total[15m])
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the {{ $labels.direction }}s of profile {{ $labels.profile }} miss their objectives."
