telemetry:
  enabled: false

# Capturing each step's output starts two more processes, and the stages log through Dagster anyway.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager

nux:
  enabled: false
