#!/usr/bin/env bash
# Installs what `browser.mjs` needs into DIR, once: playwright-core, axe-core, and Node.js at DIR/node.
#   install_browser.sh DIR
# Chromium is the one on PATH, or else Debian's package, or else npm's. With ASTROCYTE_TEST_WHEELS
# set it is always npm's. DIR/chromium links to it, unless it is npm's.
set -euo pipefail
dir=$(realpath -m "$1")
node_dir=$(dirname "$dir")/node

"$(dirname "$0")/install.sh" node "$node_dir"
exec 9>"$dir.lock"
flock 9

system_chromium() {
    [ -z "${ASTROCYTE_TEST_WHEELS:-}" ] && command -v chromium
}

stamp() {
    echo "$(cksum <"$0") $(system_chromium || true)"
}

# Root can install a package, and so can a user whom sudo asks for no password.
install_from_debian() {
    local apt=(apt-get -qq --yes)
    [ "$(id -u)" = 0 ] || apt=(sudo --non-interactive "${apt[@]}")
    "${apt[@]}" update && "${apt[@]}" install chromium
}

[ "$(cat "$dir/stamp" 2>/dev/null)" != "$(stamp)" ] || exit 0
if [ -z "${ASTROCYTE_TEST_WHEELS:-}" ] && ! system_chromium >/dev/null; then
    install_from_debian >&2 || echo "apt cannot install Chromium, so it comes from npm" >&2
fi

mkdir -p "$dir"
packages=(playwright-core@1.65.2 axe-core@4.14.1)
rm -f "$dir/chromium"
if chromium=$(system_chromium); then
    ln -s "$chromium" "$dir/chromium"
else
    # Later versions need Node.js 22.
    packages+=(@sparticuz/chromium@143.0.4)
fi
PATH=$node_dir/venv/bin:$PATH npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$dir" "${packages[@]}"
ln -sfn "$node_dir/node" "$dir/node"
stamp >"$dir/stamp"
