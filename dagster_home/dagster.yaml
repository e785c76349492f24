telemetry:
  enabled: false

# Capturing each step's output starts two more processes, and the stages log through Dagster anyway.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager

nux:
  enabled: false

# Frees the place in the queue of a run that died while it was starting or being terminated.
run_monitoring:
  enabled: true
