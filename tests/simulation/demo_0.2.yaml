# SYNTHETIC DATA, made by: spillover demo --users 1000 --seed 0
synthetic: true
timezone: UTC
start: 2026-01-05
end: 2026-02-15

sources:
  - path: synthetic_interactions/*.parquet
    columns: {source: sender, target: receiver, behavior: kind, time: created_at}
  - path: synthetic_watching/*.parquet    # no target: feeds metrics only
    behavior: watch
    columns: {source: user_id, time: started, value: seconds}

users: synthetic_users.csv

graph:
  window_days: 14
  weights: {share: 1.0, message: 0.6, comment: 0.2}

clustering:
  max_cluster_size: 50

metrics:
  share_count: {type: count, behavior: share}
  share_penetration: {type: penetration, behavior: share}
  message_penetration: {type: penetration, behavior: [share, message]}
  watch_time: {type: sum, behavior: watch}
  shares_per_message: {type: ratio, numerator: share_count, denominator: {type: count, behavior: message}}
  retention_7d: {type: retention, days: 7}

experiments:
  share_panel:
    start: 2026-02-02
    end: 2026-02-15
    arms: {control: 0.35, treatment: 0.35}         # by cluster
    user_arms: {control: 0.15, treatment: 0.15}    # by user, in parallel
    spillover_behavior: share
    primary: [share_count, watch_time]
    guardrails: retention_7d
    segments: platform
