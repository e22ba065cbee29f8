# For a Prometheus job called `astrocyte` that scrapes the internal listener.
groups:
  - name: astrocyte
    rules:
      - alert: AstrocyteDown
        expr: up{job="astrocyte"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The sidecar does not answer, so the homeserver may be unreachable.

      - alert: AstrocyteUpstreamFailing
        expr: >
          sum by (instance) (rate(astrocyte_errors_total{fault="upstream"}[5m]))
          / sum by (instance) (rate(astrocyte_requests_total[5m])) > 0.02
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 2% of requests fail at Synapse. Run `astrocyte doctor`.

      - alert: AstrocyteStoreAway
        expr: astrocyte_store_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The store takes no writes. Blocks, notices, reports and appeals get 503.

      - alert: AstrocyteServiceAccountStopped
        expr: astrocyte_service_account_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Synapse refuses or restricts the service account. Run `astrocyte doctor`.

      - alert: AstrocyteServiceAccountMayLapse
        expr: astrocyte_service_account_may_lapse == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The service account or its token could expire, or only its standby token is left. Run `astrocyte doctor`.

      - alert: AstrocyteAtALimit
        expr: >
          increase(astrocyte_errors_total{fault="limit"}[10m]) > 0
          or increase(astrocyte_connections_refused_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Requests or connections are being refused at a limit. The log names it.

      - alert: AstrocyteJobKeepsFailing
        expr: astrocyte_job_starts > 10
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A {{ $labels.kind }} job has been started over ten times. The log says why.

      - alert: AstrocyteReloadFailed
        expr: astrocyte_config_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The configuration is invalid, and a restart would fail. Run `astrocyte check`.

      - alert: AstrocytePolicyListFailing
        expr: astrocyte_policy_lists_failing > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: A policy list cannot be read, so its stored copy applies. Run `astrocyte policy list`.

      - alert: AstrocytePolicyBlocksWaiting
        expr: astrocyte_records{kind=~"policy_blocks_waiting|policy_bans_waiting"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A policy list wants more rooms blocked, or local users banned, than its daily limit. Run `astrocyte policy list`.
