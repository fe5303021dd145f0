#!/usr/bin/env bash
# Runs every lint and every test, after getting the tools that they need.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/test-tools.sh
source scripts/test-tools.sh

usage() {
    cat <<'END'
Usage: test.sh [--full] [--no-install]

Runs every lint and every test, and lists what was skipped. If CI is set, a skip is a failure.

  --full         adds the slow comparisons with the kernel
  --no-install   installs and downloads no tools; what needs a missing one is skipped

Missing tools are named, and then installed with apt-get as root. sshd, a kernel for QEMU and,
with micromamba, the oldest and the newest ffmpeg are only unpacked, in ~/.cache/rtpbed.
Tests on public data run when RTPBED_TEST_DATA names its folder.
END
}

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
    [tcsh]=tcsh
    [tshark]=tshark
)
if [[ $(uname -m) == x86_64 ]]; then packages+=([qemu-system-x86_64]=qemu-system-x86 [cpio]=cpio [xz]=xz-utils); fi
# The packages that have no command.
libraries=(gstreamer1.0-plugins-{base,good,bad,ugly} gstreamer1.0-libav python3-gst-1.0 gir1.2-gst-plugins-base-1.0)
if [[ $(uname -m) == x86_64 ]]; then libraries+=(busybox-static); fi

install_tools() {
    local tool missing=()
    for tool in "${!packages[@]}"; do
        command -v "$tool" >/dev/null || missing+=("${packages[$tool]}")
    done
    for tool in "${libraries[@]}"; do
        is_installed "$tool" || missing+=("$tool")
    done
    # Debian's python3 comes without what `-m venv` needs.
    python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
    install_packages "${missing[@]}"
    unpack_sshd
}

install_python_tools() {
    may_install || return 1
    echo "installing ruff and mypy into $1"
    python3 -m venv "$1" && "$1/bin/pip" install -q ruff==0.14.0 mypy==1.18.2
}

lint_python() {
    local venv=target/python-tools files sources
    mapfile -t files < <(git ls-files '*.py')
    ((${#files[@]})) || return 0
    if [[ ! -x $venv/bin/mypy ]] && ! install_python_tools "$venv"; then
        skip "the lints of Python: ruff and mypy are not installed"
        return
    fi
    "$venv/bin/ruff" check "${files[@]}"
    "$venv/bin/ruff" format --check "${files[@]}"
    mapfile -t sources < <(git ls-files '*.py' ':!:*tests/*')
    ((${#sources[@]} == 0)) || "$venv/bin/mypy" --strict "${sources[@]}"
}

# Runs the tests that the later arguments select, with the ffmpeg that `fetch_ffmpeg $1 $2` gives.
test_with_ffmpeg() {
    local folder
    if folder=$(fetch_ffmpeg "$1" "$2"); then
        echo "testing with $2"
        PATH=$folder:$PATH cargo test --locked --workspace --test commands -- "${@:3}"
    else
        skip "the tests with $2: it was not fetched, which takes micromamba"
    fi
}

full=()
for option; do
    case $option in
        --full) full=(--full) ;;
        --no-install) export RTPBED_TEST_NO_INSTALL=1 ;;
        -h | --help) usage && exit ;;
        *) usage >&2 && exit 2 ;;
    esac
done

collect_skips
install_tools

cargo fmt --all --check
if command -v shellcheck >/dev/null; then
    git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck -x
else
    skip "the lints of the scripts: shellcheck is not installed"
fi
lint_python
cargo clippy --locked --workspace --all-targets -- -D warnings
cargo test --locked --workspace
test_with_ffmpeg 4.4 'ffmpeg=4.4.*=gpl*' video:: --skip video::papers
test_with_ffmpeg 9 'ffmpeg=9.*=gpl*' video:: --skip video::papers
test_with_ffmpeg 9-lgpl 'ffmpeg=9.*=lgpl*' --ignored without_libx264
scripts/test-netem.sh "${full[@]}"
