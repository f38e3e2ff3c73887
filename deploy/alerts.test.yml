# Run with `promtool test rules alerts.test.yml`. Each alert is silent at first, and then fires.
# A series has a value a minute: `0+60x30` is 0, 60, 120 and so on, for 30 minutes.
rule_files: [alerts.yml]
# Rules also run between the scrapes, where a window holds the fewest values.
evaluation_interval: 20s
tests:
  - name: RoshiWritesFailing, where one failed write is no alert
    interval: 1m
    input_series:
      - series: roshiserver_insert_quorum_failure_count{job="roshi", instance="s1"}
        values: 0+0x3 1+0x37
      - series: roshiserver_delete_quorum_failure_count{job="roshi", instance="s1"}
        values: 0+0x10 0+60x30
    alert_rule_test:
      - {alertname: RoshiWritesFailing, eval_time: 6m}
      - {alertname: RoshiWritesFailing, eval_time: 7m}
      - {alertname: RoshiWritesFailing, eval_time: 8m}
      - {alertname: RoshiWritesFailing, eval_time: 9m}
      - alertname: RoshiWritesFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, severity: critical}
            exp_annotations:
              summary: Writes are missing their quorum.
              action: Run `roshi status`, which names the instances at fault.
  - name: RoshiKeysUnavailable
    interval: 1m
    input_series:
      - series: roshiserver_select_unavailable_keys_count{job="roshi", instance="s1"}
        values: 0+0x10 0+60x30
    alert_rule_test:
      - {alertname: RoshiKeysUnavailable, eval_time: 10m}
      - alertname: RoshiKeysUnavailable
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, severity: critical}
            exp_annotations:
              summary: No replica answers for some keys.
              action: Run `roshi status`, and bring back the instances that are down.
  - name: RoshiReadsDegraded
    interval: 1m
    input_series:
      - series: roshiserver_select_degraded_count{job="roshi", instance="s1"}
        values: 0+0x10 0+60x30
    alert_rule_test:
      - {alertname: RoshiReadsDegraded, eval_time: 10m}
      - alertname: RoshiReadsDegraded
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, severity: warning}
            exp_annotations:
              summary: Reads lack their quorum, so they may miss acknowledged writes.
              action: Run `roshi status`, which names the instances at fault.
  - name: RoshiServerErrors, where a rare 503 and a failing probe are no alert
    interval: 1m
    input_series:
      - series: roshiserver_http_answer_count{job="roshi", instance="s1", route="/v1/feed", status="200"}
        values: 0+1000x41
      - series: roshiserver_http_answer_count{job="roshi", instance="s1", route="/v1/feed", status="503"}
        values: 0+5x10 55+60x30
      - series: roshiserver_http_answer_count{job="roshi", instance="s1", route="/readyz", status="503"}
        values: 0+60x41
    alert_rule_test:
      - {alertname: RoshiServerErrors, eval_time: 10m}
      - alertname: RoshiServerErrors
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, route: /v1/feed, severity: critical}
            exp_annotations:
              summary: Over 1% of the answers on /v1/feed are server errors.
              action: Read the servers' logs, and run `roshi status`.
  - name: RoshiClientErrors, where unknown paths are no alert
    interval: 1m
    input_series:
      - series: roshiserver_http_answer_count{job="roshi", instance="s1", route="/v1/feed", status="200"}
        values: 0+500x41
      - series: roshiserver_http_answer_count{job="roshi", instance="s1", route="/v1/feed", status="400"}
        values: 0+0x10 0+60x30
      - series: roshiserver_http_answer_count{job="roshi", instance="s1", route="other", status="404"}
        values: 0+60x41
    alert_rule_test:
      - {alertname: RoshiClientErrors, eval_time: 10m}
      - alertname: RoshiClientErrors
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, route: /v1/feed, severity: warning}
            exp_annotations:
              summary: Over 5% of the requests to /v1/feed are refused as wrong.
              action: Find the client with `roshi serve --access-log`.
  - name: RoshiRequestsSlow
    interval: 1m
    input_series:
      - series: roshiserver_http_request_duration_seconds_bucket{job="roshi", instance="s1", route="/v1/feed", le="1.0"}
        values: 0+600x10 6540+540x30
      - series: roshiserver_http_request_duration_seconds_bucket{job="roshi", instance="s1", route="/v1/feed", le="2.5"}
        values: 0+600x41
      - series: roshiserver_http_request_duration_seconds_bucket{job="roshi", instance="s1", route="/v1/feed", le="+Inf"}
        values: 0+600x41
    alert_rule_test:
      - {alertname: RoshiRequestsSlow, eval_time: 15m}
      - alertname: RoshiRequestsSlow
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, route: "/v1/feed", severity: warning}
            exp_annotations:
              summary: Over 1% of the requests to /v1/feed take more than a second.
              action: Find what they wait for with `roshi serve --slow-request 1`.
  - name: RoshiOverloaded
    interval: 1m
    input_series:
      - series: roshiserver_request_shed_count{job="roshi", instance="s1"}
        values: 0+0x10 0+60x30
    alert_rule_test:
      - {alertname: RoshiOverloaded, eval_time: 10m}
      - alertname: RoshiOverloaded
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, instance: s1, severity: warning}
            exp_annotations:
              summary: The server s1 is turning requests away.
              action: Look for a hot key with `roshi top`, or add servers or instances.
  - name: RoshiInstanceDown, where one server's word is enough
    interval: 1m
    input_series:
      - series: roshiserver_instance_up{job="roshi", instance="s1", redis="a:6379"}
        values: 1+0x10 0+0x30
      - series: roshiserver_instance_up{job="roshi", instance="s2", redis="a:6379"}
        values: 1+0x41
    alert_rule_test:
      - {alertname: RoshiInstanceDown, eval_time: 10m}
      - alertname: RoshiInstanceDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, redis: "a:6379", severity: warning}
            exp_annotations:
              summary: Some server cannot reach a:6379.
              action: Bring it back, or replace it with the command that `roshi status` prints.
  - name: RoshiInstanceRefusesWrites, where one that is down has its own alert
    interval: 1m
    input_series:
      - series: roshiserver_instance_writable{job="roshi", instance="s1", redis="a:6379"}
        values: 0+0x41
      - series: roshiserver_instance_up{job="roshi", instance="s1", redis="a:6379"}
        values: 0+0x10 1+0x30
      - series: roshiserver_instance_wrong_identity{job="roshi", instance="s1", redis="a:6379"}
        values: 0+0x41
    alert_rule_test:
      - {alertname: RoshiInstanceRefusesWrites, eval_time: 10m}
      - alertname: RoshiInstanceRefusesWrites
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, redis: "a:6379", severity: warning}
            exp_annotations:
              summary: a:6379 answers, but takes no writes.
              action: Run `roshi status`, which says whether it is full or read-only.
  - name: RoshiInstanceLostState
    interval: 1m
    input_series:
      - series: roshiserver_instance_lost_state{job="roshi", instance="s1", redis="a:6379"}
        values: 0+0x10 1+0x30
    alert_rule_test:
      - {alertname: RoshiInstanceLostState, eval_time: 10m}
      - alertname: RoshiInstanceLostState
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, redis: "a:6379", severity: warning}
            exp_annotations:
              summary: a:6379 has lost state, and counts toward no read quorum.
              action: Refill it with `roshi walk --once`.
  - name: RoshiInstanceWrongIdentity
    interval: 1m
    input_series:
      - series: roshiserver_instance_wrong_identity{job="roshi", instance="s1", redis="a:6379"}
        values: 0+0x10 1+0x30
    alert_rule_test:
      - {alertname: RoshiInstanceWrongIdentity, eval_time: 10m}
      - alertname: RoshiInstanceWrongIdentity
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, redis: "a:6379", severity: critical}
            exp_annotations:
              summary: The wrong Redis answers at a:6379.
              action: Put the right one back, or readdress it with the command that `roshi status` prints.
  - name: RoshiInstanceBacklog
    interval: 1m
    input_series:
      - series: roshiserver_instance_queue_depth{job="roshi", instance="s1", redis="a:6379"}
        values: 900+0x10 5000+0x30
    alert_rule_test:
      - {alertname: RoshiInstanceBacklog, eval_time: 10m}
      - alertname: RoshiInstanceBacklog
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, redis: "a:6379", severity: warning}
            exp_annotations:
              summary: Over 1,000 calls wait for a:6379.
              action: Look for a hot key with `roshi top`.
  - name: RoshiInstanceSlow
    interval: 1m
    input_series:
      - series: roshiserver_instance_call_duration_seconds_bucket{job="roshi", instance="s1", redis="a:1", le="0.25"}
        values: 0+600x10 6540+540x30
      - series: roshiserver_instance_call_duration_seconds_bucket{job="roshi", instance="s1", redis="a:1", le="0.5"}
        values: 0+600x41
      - series: roshiserver_instance_call_duration_seconds_bucket{job="roshi", instance="s1", redis="a:1", le="+Inf"}
        values: 0+600x41
    alert_rule_test:
      - {alertname: RoshiInstanceSlow, eval_time: 15m}
      - alertname: RoshiInstanceSlow
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, redis: "a:1", severity: warning}
            exp_annotations:
              summary: Over 1% of the calls to a:1 take more than 0.25 s.
              action: Look for a hot key with `roshi top`, and at the instance's own SLOWLOG.
  - name: RoshiServerDown, where other jobs' targets are not ours
    interval: 1m
    input_series:
      - series: up{job="roshi", instance="s1"}
        values: 1+0x10 0+0x30
      - series: roshiserver_topology_known{job="roshi", instance="s1"}
        values: 1+0x10 stale
      - series: up{job="other", instance="x"}
        values: 0+0x41
    alert_rule_test:
      - {alertname: RoshiServerDown, eval_time: 10m}
      - alertname: RoshiServerDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, instance: s1, severity: critical}
            exp_annotations:
              summary: The server s1 does not answer Prometheus.
              action: Start it, or check the token with which Prometheus asks.
  - name: RoshiFarmNotFound
    interval: 1m
    input_series:
      - series: roshiserver_topology_known{job="roshi", instance="s1"}
        values: 1+0x10 0+0x30
    alert_rule_test:
      - {alertname: RoshiFarmNotFound, eval_time: 10m}
      - alertname: RoshiFarmNotFound
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, instance: s1, severity: critical}
            exp_annotations:
              summary: The server s1 has not found its farm.
              action: Its log says what it waits for. A new farm needs `roshi init`.
  - name: RoshiServerBehind
    interval: 1m
    input_series:
      - series: roshiserver_topology_epoch{job="roshi", instance="s1"}
        values: 1+0x41
      - series: roshiserver_topology_epoch{job="roshi", instance="s2"}
        values: 1+0x10 6+0x30
      - series: roshiserver_topology_known{job="roshi", instance="s1"}
        values: 1+0x41
      - series: roshiserver_topology_known{job="roshi", instance="s2"}
        values: 1+0x41
    alert_rule_test:
      - {alertname: RoshiServerBehind, eval_time: 10m}
      - alertname: RoshiServerBehind
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, instance: s1, severity: warning}
            exp_annotations:
              summary: The server s1 follows an older topology than the others.
              action: See what it can reach with `roshi status --url`.
  - name: RoshiReshardSlow
    interval: 1m
    input_series:
      - series: roshiserver_topology_resharding{job="roshi", instance="s1"}
        values: 1+0x370
    alert_rule_test:
      - {alertname: RoshiReshardSlow, eval_time: 5h55m}
      - alertname: RoshiReshardSlow
        eval_time: 6h5m
        exp_alerts:
          - exp_labels: {job: roshi, severity: warning}
            exp_annotations:
              summary: A reshard has been under way for 6 hours.
              action: If `roshi status` shows no progress, resume it with `roshi reshard`.
  - name: RoshiWalkOverdue, where the last walk ended 23.5 hours before the time 0
    interval: 1m
    input_series:
      - series: roshiserver_last_walk_timestamp_seconds{job="roshi", instance="s1"}
        values: -84600+0x420
    alert_rule_test:
      - {alertname: RoshiWalkOverdue, eval_time: 6h15m}
      - alertname: RoshiWalkOverdue
        eval_time: 6h45m
        exp_alerts:
          - exp_labels: {job: roshi, severity: warning}
            exp_annotations:
              summary: No walk has completed for over a day.
              action: Check the walker, or run `roshi walk --once`.
  - name: RoshiRepairsDropped
    interval: 1m
    input_series:
      - series: roshiserver_hint_dropped_count{job="roshi", instance="s1"}
        values: 0+0x41
      - series: roshiserver_repair_discarded_count{job="roshi", instance="s1"}
        values: 0+0x30 9+0x10
    alert_rule_test:
      - {alertname: RoshiRepairsDropped, eval_time: 10m}
      - alertname: RoshiRepairsDropped
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, severity: warning}
            exp_annotations:
              summary: Servers had no room for some repairs, so only a walk will heal those keys.
              action: Run `roshi walk --once` when every instance is up.
  - name: RoshiTombstonesDropped
    interval: 1m
    input_series:
      - series: roshiserver_tombstone_dropped_count{job="roshi", instance="s1"}
        values: 0+0x30 9+0x10
      - series: roshiwalker_tombstone_dropped_count{job="roshi-walker", instance="w1"}
        values: 0+0x30 9+0x10
    alert_rule_test:
      - {alertname: RoshiTombstonesDropped, eval_time: 10m}
      - alertname: RoshiTombstonesDropped
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, severity: warning}
            exp_annotations:
              summary: Tombstones were dropped at the hard bound, so a stale replica could undo those deletes.
              action: Walk more often, or raise the cap with `roshi reshard --max-size`.
          - exp_labels: {job: roshi-walker, severity: warning}
            exp_annotations:
              summary: Tombstones were dropped at the hard bound, so a stale replica could undo those deletes.
              action: Walk more often, or raise the cap with `roshi reshard --max-size`.
  - name: RoshiReplicationStopped
    interval: 1m
    input_series:
      - series: roshireplicator_stopped{job="copies", instance="west"}
        values: 0+0x30 1+0x10
    alert_rule_test:
      - {alertname: RoshiReplicationStopped, eval_time: 31m}
      - alertname: RoshiReplicationStopped
        eval_time: 33m
        exp_alerts:
          - exp_labels: {job: copies, instance: west, severity: warning}
            exp_annotations:
              summary: The replication west has stopped, since its target would drop events.
              action: Give the target limits that are as wide as the source's. Its log names the keys.
  - name: RoshiReplicationBehind
    interval: 1m
    input_series:
      - series: roshireplicator_lag_seconds{job="copies", instance="slow"}
        values: 1+0x30 90+60x10
      - series: roshireplicator_lag_seconds{job="copies", instance="dead"}
        values: 1+0x30 stale
      - series: up{job="copies", instance="dead"}
        values: 1+0x30 0+0x10
    alert_rule_test:
      - {alertname: RoshiReplicationBehind, eval_time: 33m}
      - alertname: RoshiReplicationBehind
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: copies, instance: slow, severity: warning}
            exp_annotations:
              summary: The replication slow is over a minute behind, or does not answer.
              action: Its log says what it waits for, or that it is copying everything.
          - exp_labels: {job: copies, instance: dead, severity: warning}
            exp_annotations:
              summary: The replication dead is over a minute behind, or does not answer.
              action: Its log says what it waits for, or that it is copying everything.
  - name: RoshiBackupBehind
    interval: 1m
    input_series:
      - series: roshibackup_lag_seconds{job="copies", instance="slow"}
        values: 1+0x30 90+60x3 Inf Inf Inf Inf Inf Inf Inf
      - series: roshibackup_lag_seconds{job="copies", instance="dead"}
        values: 1+0x30 stale
      - series: up{job="copies", instance="dead"}
        values: 1+0x30 0+0x10
    alert_rule_test:
      - {alertname: RoshiBackupBehind, eval_time: 33m}
      - alertname: RoshiBackupBehind
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: copies, instance: slow, severity: warning}
            exp_annotations:
              summary: The backup slow has no sound checkpoint from the last minute, or does not answer.
              action: Check its disk. Its log says what it waits for.
          - exp_labels: {job: copies, instance: dead, severity: warning}
            exp_annotations:
              summary: The backup dead has no sound checkpoint from the last minute, or does not answer.
              action: Check its disk. Its log says what it waits for.
  - name: RoshiAccessFileBroken
    interval: 1m
    input_series:
      - series: roshiserver_access_problems{job="roshi", instance="s1"}
        values: 0+0x10 1+0x30
    alert_rule_test:
      - {alertname: RoshiAccessFileBroken, eval_time: 10m}
      - alertname: RoshiAccessFileBroken
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roshi, instance: s1, severity: warning}
            exp_annotations:
              summary: The server s1 has a broken file of tokens or secrets, or a broken certificate.
              action: Mend the line that `roshi status --url` names, before the server restarts.
  - name: RoshiServersGone, where a pod that was replaced is no alert, and staging hides nothing
    interval: 1m
    input_series:
      - series: roshiserver_topology_known{job="production/roshi", instance="old"}
        values: 1+0x5 stale
      - series: roshiserver_topology_known{job="production/roshi", instance="new"}
        values: _x6 1+0x15 stale
      - series: roshiserver_topology_known{job="staging/roshi", instance="other"}
        values: 1+0x41
    alert_rule_test:
      - {alertname: RoshiServersGone, eval_time: 20m}
      - alertname: RoshiServersGone
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: production/roshi, severity: critical}
            exp_annotations:
              summary: No server of production/roshi reports to Prometheus.
              action: See why their pods or processes do not run.
  - name: RoshiReplicationGone, where a pod that was replaced is no alert, and staging hides nothing
    interval: 1m
    input_series:
      - series: roshireplicator_lag_seconds{job="production/roshi", instance="old"}
        values: 1+0x5 stale
      - series: roshireplicator_lag_seconds{job="production/roshi", instance="new"}
        values: _x6 1+0x15 stale
      - series: roshireplicator_lag_seconds{job="staging/roshi", instance="other"}
        values: 1+0x41
    alert_rule_test:
      - {alertname: RoshiReplicationGone, eval_time: 20m}
      - alertname: RoshiReplicationGone
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: production/roshi, severity: warning}
            exp_annotations:
              summary: The replication of production/roshi does not report to Prometheus.
              action: See why its pod or process does not run.
  - name: RoshiBackupGone, where a pod that was replaced is no alert, and staging hides nothing
    interval: 1m
    input_series:
      - series: roshibackup_lag_seconds{job="production/roshi", instance="old"}
        values: 1+0x5 stale
      - series: roshibackup_lag_seconds{job="production/roshi", instance="new"}
        values: _x6 1+0x15 stale
      - series: roshibackup_lag_seconds{job="staging/roshi", instance="other"}
        values: 1+0x41
    alert_rule_test:
      - {alertname: RoshiBackupGone, eval_time: 20m}
      - alertname: RoshiBackupGone
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: production/roshi, severity: warning}
            exp_annotations:
              summary: The backup of production/roshi does not report to Prometheus.
              action: See why its pod or process does not run.
