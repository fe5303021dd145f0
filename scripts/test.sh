#!/usr/bin/env bash
# Runs every lint and every test, after installing the tools that they need.
#
# Tests on public data run when RTPBED_TEST_DATA names its folder. A tool that cannot be installed
# skips its checks, unless CI is set: then that is a failure.
set -euo pipefail
cd "$(dirname "$0")/.."

# Each command, and the Debian package that has it.
declare -A packages=(
    [chromium]=chromium
    [ffmpeg]=ffmpeg
    [g++]=g++
    [gst-launch-1.0]=gstreamer1.0-tools
    [ip]=iproute2
    [iperf3]=iperf3
    [openssl]=openssl
    [shellcheck]=shellcheck
    [ssh]=openssh-client
    [sshd]=openssh-server
    [tshark]=tshark
)
# The packages that have no command.
libraries=(gstreamer1.0-plugins-{base,good,bad,ugly} gstreamer1.0-libav python3-gst-1.0 gir1.2-gst-plugins-base-1.0)
export PATH="$PATH:/usr/sbin:/sbin"

install_packages() {
    local tool missing=() as_root=()
    for tool in "${!packages[@]}"; do
        command -v "$tool" >/dev/null || missing+=("${packages[$tool]}")
    done
    for tool in "${libraries[@]}"; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$tool" 2>/dev/null) == installed ]] || missing+=("$tool")
    done
    # Debian's python3 comes without what `-m venv` needs.
    python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    echo "installing ${missing[*]}"
    "${as_root[@]}" apt-get update -qq &&
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
}

skip() {
    echo "skipped: $1" >&2
    [[ -z ${CI:-} ]]
}

lint_python() {
    local venv=target/python-tools files sources
    mapfile -t files < <(git ls-files '*.py')
    ((${#files[@]})) || return 0
    if [[ ! -x $venv/bin/mypy ]] && ! { python3 -m venv "$venv" && "$venv/bin/pip" install -q ruff==0.14.0 mypy==1.18.2; }; then
        skip "ruff and mypy cannot be installed"
        return
    fi
    "$venv/bin/ruff" check "${files[@]}"
    "$venv/bin/ruff" format --check "${files[@]}"
    mapfile -t sources < <(git ls-files '*.py' ':!:*tests/*')
    ((${#sources[@]} == 0)) || "$venv/bin/mypy" --strict "${sources[@]}"
}

install_packages || skip "some tools cannot be installed"

cargo fmt --all --check
if command -v shellcheck >/dev/null; then
    git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck -x
else
    skip "shellcheck is not installed"
fi
lint_python
cargo clippy --locked --workspace --all-targets -- -D warnings
cargo test --locked --workspace
if [[ -x scripts/test-netem.sh ]]; then scripts/test-netem.sh; fi
