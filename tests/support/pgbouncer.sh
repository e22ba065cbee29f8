#!/usr/bin/env bash
# Runs PgBouncer.
#   pgbouncer.sh DIR ARGUMENT...
# If the system lacks it, Debian's package is unpacked into DIR, once. Unlike installing the
# package, that needs no root and starts no service.
set -euo pipefail
dir=$(realpath -m "$1")
shift

unpack() {
    local apt=(apt-get -qq --yes -o Debug::NoLocking=1 -o "Dir::State::Lists=$dir/apt/lists" -o "Dir::Cache=$dir/apt")
    mkdir -p "$dir"/apt/{lists,archives}/partial
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends pgbouncer
    for package in "$dir"/apt/archives/*.deb; do
        dpkg-deb --extract "$package" "$dir"
    done
    rm -r "$dir/apt"
    touch "$dir/unpacked"
}

PATH=$PATH:/usr/sbin
if ! command -v pgbouncer >/dev/null; then
    mkdir -p "$dir"
    {
        flock 9
        [ -e "$dir/unpacked" ] || unpack >&2
    } 9>"$dir.lock"
    PATH=$dir/usr/sbin:$PATH
    LD_LIBRARY_PATH=$(printf '%s:' "$dir"/{usr/,}lib/*-linux-*)$dir/usr/lib
    export LD_LIBRARY_PATH
fi
# PgBouncer refuses to run as root.
[ "$(id -u)" != 0 ] || set -- --user=nobody "$@"
exec pgbouncer "$@"
