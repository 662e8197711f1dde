#!/bin/sh
# The entry point of the image: runs the cluster in $PGDATA and `pgtide serve` until SIGTERM, and then stops both.
# With arguments, it runs those instead. The container outlives the server, which pgtide stops during a recovery.
set -eu
[ $# = 0 ] || exec "$@"

volume=$(dirname "$PGDATA")
settings=$(dirname "$PGTIDE_CONFIG")
umask 077

say() { echo "cluster.sh: $*" >&2; }

# PostgreSQL refuses to run as root, so under `--user root` it runs as the owner of its volume.
as_owner() {
  if [ "$(id -u)" = 0 ]; then
    setpriv --reuid "$(stat -c %u "$volume")" --regid "$(stat -c %g "$volume")" --clear-groups "$@"
  else
    "$@"
  fi
}

make_secret() {
  [ ! -s "$1" ] || return 0
  od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$1.new"
  chown --reference="$volume" "$1.new"
  mv "$1.new" "$1"
}

is_empty() { [ -z "$(ls -A "$1" 2>/dev/null)" ]; }

has_backup() { [ -n "$(find "$BACKUPS" -name backup.json -print -quit)" ]; }

# In the middle of a recovery, only its workflow may start the server: it keeps users locked out.
is_recovering() {
  phase=$(grep -os '"phase":"[a-z-]*"' "$PGDATA/pgtide/recoveries.json" | cut -d'"' -f4 | grep -vx undone | tail -n 1)
  [ "${phase:-open}" != open ] && [ "$phase" != planned ]
}

# Made beside its place, so that a crash leaves no half-made cluster there.
create_cluster() {
  make_secret "$settings/postgres-password"
  rm -rf "$PGDATA.new"
  as_owner initdb --pgdata "$PGDATA.new" --encoding UTF8 --data-checksums --auth-local peer \
    --auth-host scram-sha-256 --pwfile "$settings/postgres-password" >/dev/null
  echo 'host all all all scram-sha-256' >>"$PGDATA.new/pg_hba.conf"
  cat >>"$PGDATA.new/postgresql.conf" <<EOF
listen_addresses = '${LISTEN_ADDRESSES:-localhost}'
unix_socket_directories = '${PGHOST:-/var/run/postgresql}'
archive_mode = on
EOF
  mv -T "$PGDATA.new" "$PGDATA"
}

# Returns when the command ends or a signal comes: the shell runs no trap while a command is in the foreground.
supervised() {
  [ -z "$stopping" ] || return 1
  "$@" &
  child=$!
  wait "$child"
}

start_cluster() {
  # The id in a file left by a killed container may be another process's by now. Our lock proves that it is stale.
  rm -f "$PGDATA/postmaster.pid" "${PGHOST:-/var/run/postgresql}/.s.PGSQL.${PGPORT:-5432}.lock"
  as_owner pg_ctl start --pgdata "$PGDATA" --timeout 3600 --silent &&
    supervised pgtide init &&
    { has_backup || supervised pgtide backup; }
}

# PostgreSQL's own lock does not reach across containers.
exec 9<"$volume"
if ! flock -n 9; then
  say "Another container runs the cluster in $volume."
  exit 1
fi

stopping='' child=''
trap 'stopping=yes' TERM INT
make_secret "$settings/page-token"

if is_recovering; then
  say 'A recovery is under way, and will start the server. "pgtide status" shows where it stands.'
elif is_empty "$PGDATA" && has_backup; then
  say "$PGDATA is empty, but $BACKUPS holds backups. Run \"pgtide restore\" to bring the cluster back."
else
  if is_empty "$PGDATA"; then create_cluster; fi
  start_cluster || say 'The start was not completed. "pgtide check" says what is wrong.'
fi

# The database does not go down with the worker.
while [ -z "$stopping" ]; do
  supervised pgtide serve || supervised sleep 5 || true
done

if kill "$child" 2>/dev/null; then wait "$child" || true; fi
if as_owner pg_ctl status --pgdata "$PGDATA" >/dev/null 2>&1; then
  as_owner pg_ctl stop --pgdata "$PGDATA" --mode fast --timeout 100 --silent
fi
