telemetry:
  enabled: false

# Capturing each step's output starts two more processes, and the stages log through Dagster anyway.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager

nux:
  enabled: false

# The first load in a checkout makes the demo.
code_servers:
  local_startup_timeout: 600
