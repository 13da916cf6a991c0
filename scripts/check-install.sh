#!/usr/bin/env bash
# Checks both ways to install on Linux: the .deb, which is only unpacked, and
# "go install" from a clone of the last commit. Each binary must run the demo
# outside the checkout.
set -euo pipefail

repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

git clone -q "file://$repo" "$work/clone"
GOBIN=$work/go go install -C "$work/clone" ./cmd/kadcache
DIST=$work/dist "$work/clone/scripts/release.sh" "linux/$(go env GOHOSTARCH)"
(cd "$work/dist" && sha256sum --quiet -c SHA256SUMS)
dpkg-deb --extract "$work"/dist/*.deb "$work/deb"
rm -rf "$work/clone"

if ldd "$work/deb/usr/bin/kadcache" >/dev/null 2>&1; then
	echo "FAIL: the packaged binary is not static" >&2
	exit 1
fi
mkdir "$work/home"
cd "$work/home"
for binary in go/kadcache deb/usr/bin/kadcache; do
	env -i HOME="$PWD" "$work/$binary" demo >/dev/null
	echo "ok: $binary runs the demo: $("$work/$binary" version)"
done
