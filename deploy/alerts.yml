# Prometheus alerts for roshi's servers, under the default --metrics-namespace. `instance` is a server,
# and `redis` a Redis instance. Each farm needs a `job` of its own. See docs/monitoring.md.
# Every window holds four scrapes at one a minute. A `for` that is longer lets a single failure pass.
groups:
  - name: roshi-requests
    rules:
      - alert: RoshiWritesFailing
        expr: >-
          sum by (job) (
            rate(roshiserver_insert_quorum_failure_count[4m]) + rate(roshiserver_delete_quorum_failure_count[4m])
          ) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Writes are missing their quorum.
          action: Run `roshi status`, which names the instances at fault.
      - alert: RoshiKeysUnavailable
        expr: sum by (job) (rate(roshiserver_select_unavailable_keys_count[4m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica answers for some keys.
          action: Run `roshi status`, and bring back the instances that are down.
      - alert: RoshiReadsDegraded
        expr: sum by (job) (rate(roshiserver_select_degraded_count[4m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Reads lack their quorum, so they may miss acknowledged writes.
          action: Run `roshi status`, which names the instances at fault.
      - alert: RoshiServerErrors
        expr: >-
          sum by (job, route) (rate(roshiserver_http_answer_count{status=~"5..", route!="/readyz"}[5m]))
          / sum by (job, route) (rate(roshiserver_http_answer_count[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of the answers on {{ $labels.route }} are server errors.
          action: Read the servers' logs, and run `roshi status`.
      - alert: RoshiClientErrors
        expr: >-
          sum by (job, route) (rate(roshiserver_http_answer_count{status=~"4..", route!="other"}[5m]))
          / sum by (job, route) (rate(roshiserver_http_answer_count[5m])) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the requests to {{ $labels.route }} are refused as wrong.
          action: Find the client with `roshi serve --access-log`.
      - alert: RoshiRequestsSlow
        expr: >-
          histogram_quantile(0.99, sum by (job, route, le) (
            rate(roshiserver_http_request_duration_seconds_bucket{route=~"/|/v1/.*", route!="/v1/status"}[5m])
          )) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the requests to {{ $labels.route }} take more than a second.
          action: Find what they wait for with `roshi serve --slow-request 1`.
      - alert: RoshiOverloaded
        expr: rate(roshiserver_request_shed_count[4m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The server {{ $labels.instance }} is turning requests away.
          action: Look for a hot key with `roshi top`, or add servers or instances.

  - name: roshi-instances
    rules:
      - alert: RoshiInstanceDown
        expr: min by (job, redis) (roshiserver_instance_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Some server cannot reach {{ $labels.redis }}.
          action: Bring it back, or replace it with the command that `roshi status` prints.
      - alert: RoshiInstanceRefusesWrites
        expr: >-
          count by (job, redis) (
            roshiserver_instance_writable == 0 and roshiserver_instance_up == 1
            and roshiserver_instance_wrong_identity == 0
          )
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.redis }} answers, but takes no writes."
          action: Run `roshi status`, which says whether it is full or read-only.
      - alert: RoshiInstanceLostState
        expr: max by (job, redis) (roshiserver_instance_lost_state) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.redis }} has lost state, and counts toward no read quorum."
          action: Refill it with `roshi walk --once`.
      - alert: RoshiInstanceWrongIdentity
        expr: max by (job, redis) (roshiserver_instance_wrong_identity) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The wrong Redis answers at {{ $labels.redis }}.
          action: Put the right one back, or readdress it with the command that `roshi status` prints.
      - alert: RoshiInstanceBacklog
        expr: max by (job, redis) (roshiserver_instance_queue_depth) > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1,000 calls wait for {{ $labels.redis }}.
          action: Look for a hot key with `roshi top`.
      - alert: RoshiInstanceSlow
        expr: >-
          histogram_quantile(0.99, sum by (job, redis, le) (
            rate(roshiserver_instance_call_duration_seconds_bucket[5m])
          )) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the calls to {{ $labels.redis }} take more than 0.25 s.
          action: Look for a hot key with `roshi top`, and at the instance's own SLOWLOG.

  - name: roshi-farm
    rules:
      - alert: RoshiServerDown
        expr: up == 0 and on (job, instance) last_over_time(roshiserver_topology_known[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The server {{ $labels.instance }} does not answer Prometheus.
          action: Start it, or check the token with which Prometheus asks.
      - alert: RoshiFarmNotFound
        expr: roshiserver_topology_known == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The server {{ $labels.instance }} has not found its farm.
          action: Its log says what it waits for. A new farm needs `roshi init`.
      - alert: RoshiAccessFileBroken
        expr: roshiserver_access_problems > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The server {{ $labels.instance }} has a broken file of tokens or secrets, or a broken certificate.
          action: Mend the line that `roshi status --url` names, before the server restarts.
      - alert: RoshiServerBehind
        expr: >-
          (roshiserver_topology_epoch < on (job) group_left max by (job) (roshiserver_topology_epoch))
          and roshiserver_topology_known == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The server {{ $labels.instance }} follows an older topology than the others.
          action: See what it can reach with `roshi status --url`.
      - alert: RoshiReshardSlow
        expr: max by (job) (roshiserver_topology_resharding) == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: A reshard has been under way for 6 hours.
          action: If `roshi status` shows no progress, resume it with `roshi reshard`.
      - alert: RoshiWalkOverdue
        # A farm that was never walked has the time 0, so `for` gives its first walk time to end.
        expr: time() - max by (job) (roshiserver_last_walk_timestamp_seconds) > 24 * 3600
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: No walk has completed for over a day.
          action: Check the walker, or run `roshi walk --once`.
      - alert: RoshiRepairsDropped
        expr: >-
          sum by (job) (
            increase(roshiserver_hint_dropped_count[15m]) + increase(roshiserver_repair_discarded_count[15m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: Servers had no room for some repairs, so only a walk will heal those keys.
          action: Run `roshi walk --once` when every instance is up.
      - alert: RoshiTombstonesDropped
        expr: >-
          sum by (job) (
            increase(roshiserver_tombstone_dropped_count[15m]) or increase(roshiwalker_tombstone_dropped_count[15m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: Tombstones were dropped at the hard bound, so a stale replica could undo those deletes.
          action: Walk more often, or raise the cap with `roshi reshard --max-size`.

  - name: roshi-copies
    rules:
      - alert: RoshiReplicationStopped
        expr: roshireplicator_stopped > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The replication {{ $labels.instance }} has stopped, since its target would drop events.
          action: Give the target limits that are as wide as the source's. Its log names the keys.
      - alert: RoshiReplicationBehind
        expr: >-
          roshireplicator_lag_seconds > 60
          or (up == 0 and on (job, instance) last_over_time(roshireplicator_lag_seconds[1d]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The replication {{ $labels.instance }} is over a minute behind, or does not answer.
          action: Its log says what it waits for, or that it is copying everything.
      - alert: RoshiBackupBehind
        expr: >-
          roshibackup_lag_seconds > 60
          or (up == 0 and on (job, instance) last_over_time(roshibackup_lag_seconds[1d]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The backup {{ $labels.instance }} has no sound checkpoint from the last minute, or does not answer.
          action: Check its disk. Its log says what it waits for.

  # A pod that is gone leaves no `up` series. The chart adds rules of these names that never time out.
  - name: roshi-gone
    rules:
      - alert: RoshiServersGone
        expr: >-
          count by (job) (last_over_time(roshiserver_topology_known[1d]))
          unless count by (job) (roshiserver_topology_known)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No server of {{ $labels.job }} reports to Prometheus.
          action: See why their pods or processes do not run.
      - alert: RoshiReplicationGone
        expr: >-
          count by (job) (last_over_time(roshireplicator_lag_seconds[1d]))
          unless count by (job) (roshireplicator_lag_seconds)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The replication of {{ $labels.job }} does not report to Prometheus.
          action: See why its pod or process does not run.
      - alert: RoshiBackupGone
        expr: >-
          count by (job) (last_over_time(roshibackup_lag_seconds[1d]))
          unless count by (job) (roshibackup_lag_seconds)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The backup of {{ $labels.job }} does not report to Prometheus.
          action: See why its pod or process does not run.
