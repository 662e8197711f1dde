#!/bin/sh
# The entry point of Temporal's four containers. They share the database's password through a volume.
set -eu

password_file=${PASSWORD_FILE:-/secret/password}

database() {
  if [ ! -s "$password_file" ]; then
    od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$password_file.new"
    # The images run as different users; only those that mount the volume can reach the file.
    chmod 644 "$password_file.new"
    mv "$password_file.new" "$password_file"
  fi
  export POSTGRES_USER=temporal POSTGRES_PASSWORD_FILE="$password_file"
  exec docker-entrypoint.sh postgres
}

# Safe to repeat, and after an upgrade it migrates.
schema() {
  SQL_PASSWORD=$(cat "$password_file")
  export SQL_PASSWORD
  migrate temporal temporal
  migrate temporal_visibility visibility
}

migrate() {
  schemas=/etc/temporal/schema/postgresql/v12/$2/versioned
  set -- temporal-sql-tool --plugin postgres12 --ep temporal-db -p 5432 -u temporal --db "$1"
  "$@" create
  "$@" setup-schema -v 0.0
  "$@" update-schema -d "$schemas"
}

server() {
  POSTGRES_PWD=$(cat "$password_file")
  export DB=postgres12 DB_PORT=5432 POSTGRES_SEEDS=temporal-db POSTGRES_USER=temporal POSTGRES_PWD
  exec "$@"
}

# The server's port opens before it answers, and a new namespace takes a moment to become usable.
namespace() {
  tries=0
  until temporal workflow count --namespace pgtide >/dev/null 2>&1; do
    tries=$((tries + 1))
    if [ $tries -gt 120 ]; then
      echo "The namespace pgtide could not be made at $TEMPORAL_ADDRESS: $said" >&2
      exit 1
    fi
    said=$(temporal operator namespace create --namespace pgtide --retention 720h 2>&1) || sleep 1
  done
}

case ${1:-} in
  database | schema | server | namespace) "$@" ;;
  *)
    echo 'Usage: temporal.sh database | schema | server COMMAND | namespace' >&2
    exit 2
    ;;
esac
