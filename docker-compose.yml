# pgtide with two sample clusters, a Temporal server of its own and a mailbox. See docs/guides/try-with-docker.md.
#
#   docker compose up --build --detach
#   docker compose exec pgtide pgtide status
#
# Every port is published on loopback only, and every password is generated at the first start.

x-temporal-script: &temporal-script
  entrypoint: [sh, /deploy/temporal.sh]
  volumes:
    - ./deploy/docker:/deploy:ro
    - temporal-secret:/secret

services:
  # The sample cluster and its worker share a container: pgtide stops and starts the server during a recovery, and
  # the server runs pgtide's WAL agent.
  pgtide:
    build: .
    init: true
    restart: unless-stopped
    stop_grace_period: 2m
    shm_size: 256m
    environment:
      LISTEN_ADDRESSES: '*'
    ports:
      - 127.0.0.1:${PGTIDE_PAGE_PORT:-8432}:8432
      - 127.0.0.1:${PGTIDE_POSTGRES_PORT:-5433}:5432
    volumes:
      - cluster:/var/lib/postgresql
      - backups:/backups
      - settings:/etc/pgtide
      - state:/var/lib/pgtide
    depends_on:
      temporal-namespace: { condition: service_completed_successfully }
      mailpit: { condition: service_started }

  # The stock image, with nothing of pgtide in it. It lets in whoever shares its socket.
  stock:
    image: postgres:18-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_PASSWORD_FILE: /secret/password
    volumes:
      - stock:/var/lib/postgresql
      - stock-socket:/var/run/postgresql
      - stock-secret:/secret:ro
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1]
      interval: 2s
      retries: 90
    depends_on:
      stock-password: { condition: service_completed_successfully }

  stock-password:
    image: postgres:18-bookworm
    entrypoint: [sh, /deploy/backup-host.sh, password, /secret/password]
    volumes:
      - ./deploy/docker:/deploy:ro
      - stock-secret:/secret

  # pgtide as the backup host of that server.
  backup-host:
    build: .
    init: true
    restart: unless-stopped
    entrypoint: [sh, /opt/pgtide/backup-host.sh, serve]
    environment:
      PGTIDE_CONFIG: /etc/pgtide/backup-host.yaml
    ports:
      - 127.0.0.1:${PGTIDE_BACKUP_HOST_PAGE_PORT:-8433}:8432
    volumes:
      - stock-socket:/var/run/postgresql
      - stock-backups:/backups
      - backup-host-settings:/etc/pgtide
      - backup-host-state:/var/lib/pgtide
    depends_on:
      stock: { condition: service_healthy }
      temporal-namespace: { condition: service_completed_successfully }
      mailpit: { condition: service_started }

  # Temporal's own database. It must never be the cluster that pgtide protects, which is down during a recovery.
  temporal-db:
    <<: *temporal-script
    image: postgres:16
    command: [database]
    restart: unless-stopped
    networks: [temporal-db]
    volumes:
      - ./deploy/docker:/deploy:ro
      - temporal-secret:/secret
      - temporal-db:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the server that the image runs while it sets itself up has only a socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=temporal]
      interval: 2s
      retries: 90

  temporal-schema:
    <<: *temporal-script
    image: temporalio/admin-tools:1.31.0
    command: [schema]
    networks: [temporal-db]
    depends_on:
      temporal-db: { condition: service_healthy }

  temporal:
    <<: *temporal-script
    image: temporalio/server:1.31.0
    command: [server, /etc/temporal/entrypoint.sh]
    restart: unless-stopped
    networks: [default, temporal-db]
    environment:
      BIND_ON_IP: 0.0.0.0
      DYNAMIC_CONFIG_FILE_PATH: /deploy/temporal.yaml
    ports:
      - 127.0.0.1:${PGTIDE_TEMPORAL_PORT:-7233}:7233
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, '7233']
      interval: 2s
      retries: 90
    depends_on:
      temporal-schema: { condition: service_completed_successfully }

  temporal-namespace:
    <<: *temporal-script
    image: temporalio/admin-tools:1.31.0
    command: [namespace]
    volumes:
      - ./deploy/docker:/deploy:ro
    environment:
      TEMPORAL_ADDRESS: temporal:7233
    depends_on:
      temporal: { condition: service_healthy }

  temporal-ui:
    image: temporalio/ui:2.49.1
    restart: unless-stopped
    environment:
      TEMPORAL_ADDRESS: temporal:7233
      TEMPORAL_DEFAULT_NAMESPACE: pgtide
      TEMPORAL_DISABLE_NEWS_FETCH: 'true'
    ports:
      - 127.0.0.1:8233:8080
    depends_on:
      temporal-namespace: { condition: service_completed_successfully }

  mailpit:
    image: axllent/mailpit:v1.27.10
    restart: unless-stopped
    environment:
      MP_DISABLE_VERSION_CHECK: 'true'
    ports:
      - 127.0.0.1:${PGTIDE_MAIL_PORT:-8025}:8025

networks:
  temporal-db:
    internal: true

volumes:
  cluster:
  backups:
  settings:
  state:
  stock:
  stock-socket:
  stock-secret:
  stock-backups:
  backup-host-settings:
  backup-host-state:
  temporal-db:
  temporal-secret:
