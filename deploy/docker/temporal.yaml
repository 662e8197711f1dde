# Temporal's dynamic configuration. This stops its daily report to temporal.io.
frontend.enableServerVersionCheck:
  - value: false
