# shellcheck shell=bash
# What the test scripts share: reporting skips, and getting tools. It is sourced, in the repository's root.

export PATH=$PATH:/usr/sbin:/sbin
TOOLS=${XDG_CACHE_HOME:-$HOME/.cache}/rtpbed/tools

# The outermost script lists the skips of all: its own, the inner scripts' and the tests'.
collect_skips() {
    [[ -z ${RTPBED_TEST_SKIPS:-} ]] || return 0
    # A virtual machine can write only under the current folder.
    mkdir -p target
    RTPBED_TEST_SKIPS=$(mktemp -d "$PWD/target/skips.XXXXXX")
    export RTPBED_TEST_SKIPS
    trap list_skips EXIT
}

list_skips() {
    local skips
    skips=$(find "$RTPBED_TEST_SKIPS" -type f -exec cat {} + | sort -u)
    rm -rf "$RTPBED_TEST_SKIPS"
    if [[ -n $skips ]]; then printf '\nSkipped:\n  %s\n' "${skips//$'\n'/$'\n'  }"; else printf '\nNothing was skipped.\n'; fi
}

# Reports what is left out and why, as `rtpbed_test_support::skip` does for a test.
skip() {
    echo "$1" >"$(mktemp "$RTPBED_TEST_SKIPS/script.XXXXXX")"
    if [[ -n ${CI:-} ]]; then
        echo "a skip is a failure in CI: $1" >&2
        exit 1
    fi
    echo "skipped $1" >&2
}

may_install() {
    [[ -z ${RTPBED_TEST_NO_INSTALL:-} ]]
}

apt_get() {
    local as_root=()
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq "$@" >/dev/null
}

is_installed() {
    [[ $(dpkg-query -Wf '${db:Status-Status}\n' "$1" 2>/dev/null) =~ (^|$'\n')installed ]]
}

# Fetches apt's lists, once. Old ones may still do, so a failure is left to whatever needs them.
update_lists() {
    [[ -z ${RTPBED_TEST_LISTS_ARE_FRESH:-} ]] || return 0
    export RTPBED_TEST_LISTS_ARE_FRESH=1
    echo "running apt-get update, as root"
    apt_get update || true
}

# Installs those of the Debian packages that it can. A test that then lacks its tool reports the skip.
install_packages() {
    local package
    (($#)) || return 0
    if ! may_install || ! command -v apt-get >/dev/null; then
        echo "not installing these Debian packages: $*"
        return
    fi
    echo "installing with apt-get, as root (--no-install prevents it): $*"
    update_lists
    apt_get install --no-install-recommends "$@" && return
    # apt installs all or none.
    for package; do
        apt_get install --no-install-recommends "$package" || echo "going on without $package" >&2
    done
}

# Puts an sshd on PATH. Installing its package would start a daemon that listens on every address.
unpack_sshd() {
    local folder=$TOOLS/openssh-server library libraries=()
    ! command -v sshd >/dev/null || return 0
    PATH=$PATH:$folder/usr/sbin
    may_install && command -v apt-get >/dev/null || return 0
    # It must be of the same build as the libraries, which may have been upgraded.
    [[ -x $folder/usr/sbin/sshd ]] && "$folder/usr/sbin/sshd" -V &>/dev/null && return
    echo "unpacking openssh-server into $folder; it is not installed"
    update_lists
    for library in $(apt-cache depends openssh-server 2>/dev/null | awk '$1 == "Depends:" && $2 ~ /^lib/ { print $2 }'); do
        is_installed "$library" || libraries+=("$library")
    done
    install_packages "${libraries[@]}"
    rm -rf "$folder"
    mkdir -p "$folder"
    (cd "$folder" && apt-get download -qq openssh-server 2>apt.log && dpkg-deb -x ./*.deb .) ||
        echo "going on without sshd: $(tail -n 1 "$folder/apt.log")" >&2
}

# Prints a folder that holds only the ffmpeg of conda-forge's specification $2, which is kept under the name $1.
fetch_ffmpeg() {
    local folder=$TOOLS/ffmpeg-$1
    if [[ ! -x $folder/alone/ffmpeg ]]; then
        may_install && command -v micromamba >/dev/null || return 1
        echo "fetching $2 from conda-forge into $folder" >&2
        rm -rf "$folder"
        micromamba create -y -q -p "$folder" --override-channels -c conda-forge "$2" >&2 || return 1
        mkdir "$folder/alone" && ln -s ../bin/ffmpeg "$folder/alone/" || return 1
    fi
    echo "$folder/alone"
}

# Prints the paths of the programs that `cargo test --workspace` builds, so that nothing is compiled twice.
test_programs() {
    cargo test --locked --workspace --no-run --message-format=json-render-diagnostics |
        sed -n 's/.*"executable":"\([^"]*\)".*/\1/p'
}
