#!/usr/bin/env bash
# Builds a tarball, a wheel and a Debian package for this machine's architecture.
#
# Usage: scripts/package.sh [DIR]      (default: target/dist)
# Needs a git checkout, python3 with venv and, for the Debian package, dpkg-dev. RTPBED names a binary that is already built,
# and RTPBED_WHEEL a wheel.
set -euo pipefail
umask 022

root=$(cd "$(dirname "$0")/.." && pwd)
out=$(realpath -m "${1:-$root/target/dist}")
[[ -z ${RTPBED:-} ]] || RTPBED=$(realpath "$RTPBED")
[[ -z ${RTPBED_WHEEL:-} ]] || RTPBED_WHEEL=$(realpath "$RTPBED_WHEEL")
cd "$root"
if [[ -z ${RTPBED:-} ]]; then
    cargo build --release --locked
    RTPBED=${CARGO_TARGET_DIR:-$root/target}/release/rtpbed
fi
version=$("$RTPBED" --version | cut -d' ' -f2)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Lays out the files under the prefix $1.
lay_out() {
    local share=$1/share doc=$1/share/doc/rtpbed
    install -Ds "$RTPBED" "$1/bin/rtpbed"
    install -Dt "$share/rtpbed/netem" netem/*.sh
    install -Dt "$share/rtpbed/scripts" scripts/two-hosts.sh
    install -Dm644 -t "$doc" README.md CONTRIBUTING.md LICENSE-*
    git ls-files -z docs examples | xargs -0 cp --parents -t "$doc"
    scripts/notices.py rtpbed >"$doc/THIRD-PARTY-LICENSES"
    "$RTPBED" manual "$share/man/man1"
    gzip -9n "$share"/man/man1/*.1
    "$RTPBED" completions bash | install -Dm644 /dev/stdin "$share/bash-completion/completions/rtpbed"
    "$RTPBED" completions zsh | install -Dm644 /dev/stdin "$share/zsh/vendor-completions/_rtpbed"
    "$RTPBED" completions fish | install -Dm644 /dev/stdin "$share/fish/vendor_completions.d/rtpbed.fish"
}

mkdir -p "$out"
name=rtpbed-$version-$(uname -m)-linux
lay_out "$work/$name"
tar -C "$work" --owner=0 --group=0 --sort=name -czf "$out/$name.tar.gz" "$name"
echo "$out/$name.tar.gz"

python3 -m venv "$work/venv"
"$work/venv/bin/pip" install -q 'maturin>=1.9.4,<2' wheel
if [[ -z ${RTPBED_WHEEL:-} ]]; then
    "$work/venv/bin/maturin" build --quiet --release --out "$work/built"
    RTPBED_WHEEL=$(echo "$work"/built/*.whl)
fi
# maturin packs only the licence files that are in the repository.
"$work/venv/bin/wheel" unpack -d "$work/wheel" "$RTPBED_WHEEL" >/dev/null
scripts/notices.py rtpbed-python --features extension >"$(echo "$work"/wheel/*/*.dist-info/licenses)/THIRD-PARTY-LICENSES"
"$work/venv/bin/wheel" pack -d "$out" "$work"/wheel/* >/dev/null
echo "$out/$(basename "$RTPBED_WHEEL")"

command -v dpkg-shlibdeps >/dev/null || {
    echo "package.sh: the Debian package needs dpkg-dev" >&2
    exit 1
}
architecture=$(dpkg --print-architecture)
mkdir -p "$work/deb/DEBIAN" "$work/debian"
mv "$work/$name" "$work/deb/usr"
cat LICENSE-* >"$work/deb/usr/share/doc/rtpbed/copyright"
# dpkg-shlibdeps wants to be in a source package.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O deb/usr/bin/rtpbed 2>/dev/null | cut -d= -f2-)
cat >"$work/deb/DEBIAN/control" <<END
Package: rtpbed
Version: $version
Architecture: $architecture
Maintainer: The rtpbed developers
Installed-Size: $(du -sk "$work/deb/usr" | cut -f1)
Depends: $libraries
Recommends: iproute2
Suggests: chromium, ffmpeg, openssh-client
Section: net
Priority: optional
Description: testbed for congestion control of real-time video over RTP
 It sends RTP over real UDP sockets through a network that you describe, logs
 every packet as RFC 8868 asks, and reports what the controller did and how far
 the measurement can be trusted.
END
dpkg-deb --root-owner-group --build "$work/deb" "$out/rtpbed_${version}_$architecture.deb" >/dev/null
echo "$out/rtpbed_${version}_$architecture.deb"
