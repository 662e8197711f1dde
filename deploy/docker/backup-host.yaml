# Copied into the `backup-host-settings` volume at the first start. `pgtide serve` follows changes to that copy.
host: backup-host
state: /var/lib/pgtide
log: json
temporal:
  address: temporal:7233
  namespace: pgtide
  ui: http://127.0.0.1:8233
page:
  # Docker publishes this port on the host's loopback only.
  host: 0.0.0.0
  port: 8432
  token: { file: page-token }
email:
  url: smtp://mailpit:1025
  from: pgtide@example.com
  to: [dba@example.com]
clusters:
  main:
    url: postgres://postgres@/postgres?host=/var/run/postgresql
    remote: { folder: /var/lib/pgtide/remote }
    repository: /backups
