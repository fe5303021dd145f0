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
The tools for Python go in a virtual environment, target/python-tools.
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

python_venv=target/python-tools
python_tools=(ruff==0.14.0 mypy==1.18.2 'maturin>=1.9.4,<2' pytest cloudpickle gymnasium matplotlib pandas pandas-stubs)

install_python_tools() {
    [[ $(cat "$python_venv/installed" 2>/dev/null) != "${python_tools[*]}" ]] || return 0
    may_install || return 1
    echo "installing into $python_venv: ${python_tools[*]}"
    python3 -m venv "$python_venv" && "$python_venv/bin/pip" install -q "${python_tools[@]}" &&
        echo "${python_tools[*]}" >"$python_venv/installed"
}

lint_python() {
    local files
    mapfile -t files < <(git ls-files '*.py' '*.pyi')
    "$python_venv/bin/ruff" check "${files[@]}"
    "$python_venv/bin/ruff" format --check "${files[@]}"
    mapfile -t files < <(git ls-files '*.py' ':!:*tests/*' ':!:python/*')
    "$python_venv/bin/mypy" --strict "${files[@]}"
    "$python_venv/bin/mypy" --strict python/rtpbed python/examples python/benchmarks
}

# Tests the package as it is installed. In the dev profile its wheel needs little more than the tests have built.
test_python() {
    local bin=$PWD/$python_venv/bin
    rm -rf target/test-wheel
    "$bin/maturin" build --quiet --profile dev --interpreter "$bin/python" --out target/test-wheel
    "$bin/pip" install -q --no-deps --force-reinstall target/test-wheel/*.whl
    "$bin/python" -m mypy.stubtest rtpbed._native
    "$bin/pytest" -q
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
if install_python_tools; then
    has_python=true
    lint_python
else
    has_python=false
    skip "the lints of Python and the package's tests: their tools are not installed"
fi
cargo clippy --locked --workspace --all-targets --features rtpbed-python/extension -- -D warnings
cargo test --locked --workspace
if $has_python; then test_python; fi
test_with_ffmpeg 4.4 'ffmpeg=4.4.*=gpl*' video:: --skip video::papers
test_with_ffmpeg 9 'ffmpeg=9.*=gpl*' video:: --skip video::papers
test_with_ffmpeg 9-lgpl 'ffmpeg=9.*=lgpl*' --ignored without_libx264
scripts/test-netem.sh "${full[@]}"
