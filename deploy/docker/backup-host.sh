#!/bin/sh
# pgtide beside a stock PostgreSQL container. `password FILE` generates that server's password, and `serve` protects it.
set -eu

make_secret() {
  [ ! -s "$1" ] || return 0
  od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$1.new"
  mv "$1.new" "$1"
}

case $1 in
  password) make_secret "$2" ;;
  serve)
    umask 077
    make_secret "$(dirname "$PGTIDE_CONFIG")/page-token"
    # A server that is down must not keep the service from starting, or from saying so.
    { pgtide init && { [ -n "$(find "$BACKUPS" -name backup.json -print -quit)" ] || pgtide backup; }; } ||
      echo 'backup-host.sh: The start was not completed. "pgtide check" says what is wrong.' >&2
    exec pgtide serve
    ;;
  *) exit 2 ;;
esac
