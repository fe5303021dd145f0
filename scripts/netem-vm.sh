#!/usr/bin/env bash
# Runs a command under Debian's stock kernel in QEMU, for hosts whose own kernel has no netem.
set -euo pipefail

usage() {
    cat <<'END'
Usage: netem-vm.sh COMMAND [ARGUMENT]...
       netem-vm.sh --prepare [--offline]

Runs COMMAND as root under Debian's stock kernel in QEMU and returns its exit code
(125 if the virtual machine itself fails). The guest has no network device and no
standard input. It sees the host's files; what it writes under the current folder
reaches the host, and anything else is discarded.

The guest's clock counts instructions, so its timing does not depend on the host's load.

--prepare only checks the tools and fetches the kernel; --offline downloads nothing.

Environment:
  RTPBED_VM_CACHE       where the kernel is unpacked (~/.cache/rtpbed/vm)
  RTPBED_VM_KERNEL_DEB  a linux-image-*-amd64.deb to use in place of the one apt offers
  RTPBED_VM_MEMORY      the guest's memory (2G)
  RTPBED_VM_TIMEOUT     seconds after which the guest is stopped (3600)

Needs the Debian packages qemu-system-x86, busybox-static, cpio and xz-utils.

Example:
  scripts/netem-vm.sh target/release/rtpbed calibrate --link netem
END
}

fail() {
    echo "netem-vm.sh: $*" >&2
    exit 125
}

# The guest cannot load modules on demand, so all that a test may need are loaded at boot.
MODULES=(virtio_pci virtio_console 9pnet_virtio 9p overlay veth ifb tun
    sch_netem sch_htb sch_tbf sch_codel sch_fq_codel sch_pie sch_red sch_fq sch_ingress
    cls_u32 act_mirred act_police tcp_bbr)

check_tools() {
    local pair missing=()
    [[ $(uname -m) == x86_64 ]] || fail "the guest runs the host's programs, so the host must be x86-64"
    for pair in qemu-system-x86_64:qemu-system-x86 busybox:busybox-static cpio:cpio xz:xz-utils dpkg-deb:dpkg; do
        command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    # The guest starts before it has any library, so a busybox that needs one will not do.
    if command -v busybox >/dev/null && ldd "$(command -v busybox)" &>/dev/null; then missing+=(busybox-static); fi
    ((${#missing[@]} == 0)) || fail "tools are missing: apt-get install ${missing[*]}"
}

# Copies module $1 from the unpacked package $2 to folder $3, after the modules it depends on.
add_module() {
    local name=$1 tree=$2 out=$3 file needs
    [[ -e $out/$name.ko ]] && return
    file=$(find "$tree" -name "${name//[-_]/[-_]}.ko*" -print -quit)
    case $file in
        '') return ;; # built into this kernel
        *.xz) xz -dc "$file" >"$out/$name.ko" ;;
        *) cp "$file" "$out/$name.ko" ;;
    esac
    for needs in $(tr '\0' '\n' <"$out/$name.ko" | sed -n 's/^depends=//p' | tr , ' '); do
        add_module "$needs" "$tree" "$out"
    done
    echo "$name" >>"$out/order"
}

# Replaces kernel image $1 by the xz stream inside it, if it has one. QEMU boots either, but an
# emulated processor takes ten seconds to decompress it.
decompress() {
    local offset
    offset=$(LC_ALL=C grep -obUaPm1 '\xFD7zXZ\x00' "$1" | LC_ALL=C sed -n '1s/:.*//p') || return 0
    if xz -dc --single-stream < <(tail -c "+$((offset + 1))" "$1") >"$1.plain" 2>/dev/null; then
        mv "$1.plain" "$1"
    fi
}

# Unpacks the kernel and its modules into folder $1. Nothing is installed on the host.
fetch_kernel() {
    local deb=${RTPBED_VM_KERNEL_DEB:-} package module
    if [[ -z $deb ]]; then
        ((!offline)) || fail "the kernel has not been downloaded"
        package=$(apt-cache depends linux-image-amd64 2>/dev/null | awk '/Depends: linux-image/ { print $2; exit }') || true
        [[ -n $package ]] || fail "apt does not offer linux-image-amd64: run apt-get update, or set RTPBED_VM_KERNEL_DEB"
        echo "netem-vm.sh: downloading $package" >&2
        (cd "$work" && apt-get download "$package") >"$work/apt.log" 2>&1 ||
            fail "cannot download $package (is apt-get update due?): $(tail -n 1 "$work/apt.log")"
        deb=$(echo "$work"/*.deb)
    fi
    dpkg-deb -x "$deb" "$work/package" || fail "cannot unpack $deb"
    mkdir -p "$1.$$/modules"
    cp "$work"/package/boot/vmlinuz-* "$1.$$/vmlinuz" || fail "$deb holds no kernel"
    decompress "$1.$$/vmlinuz"
    for module in "${MODULES[@]}"; do
        add_module "$module" "$work/package" "$1.$$/modules"
    done
    rm -rf "$work/package"
    # Another run may have filled the cache meanwhile.
    mv -T "$1.$$" "$1" 2>/dev/null || rm -rf "$1.$$"
}

write_init() {
    cat <<'END'
#!/busybox sh
set -e
/busybox mkdir -p /bin /host /scratch /new
/busybox --install -s /bin
export PATH=/bin
for module in $(cat /modules/order); do
    case $module in
        ifb) insmod /modules/ifb.ko numifbs=0 ;;
        *) insmod "/modules/$module.ko" ;;
    esac
done
share=trans=virtio,version=9p2000.L,msize=512000,cache=loose
mount -t 9p -o "$share,ro" host /host
mount -t tmpfs scratch /scratch
mkdir /scratch/upper /scratch/work
mount -t overlay -o lowerdir=/host,upperdir=/scratch/upper,workdir=/scratch/work root /new
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t devtmpfs dev /new/dev
mount -t tmpfs -o mode=755 run /new/run
mkdir -p /new/dev/pts /new/dev/shm "/new$(cat /folder)"
mount -t devpts devpts /new/dev/pts
mount -t tmpfs shm /new/dev/shm
ln -s /proc/self/fd /new/dev/fd
ln -s fd/0 /new/dev/stdin
ln -s fd/1 /new/dev/stdout
ln -s fd/2 /new/dev/stderr
mount -t 9p -o "$share" current "/new$(cat /folder)"
ip link set lo up
cp /busybox /job /new/run/
exec switch_root /new /bin/bash /run/job
END
}

write_job() {
    local name
    for name in $(compgen -e); do
        case $name in
            PATH | HOME | LANG | CI | NO_COLOR | RUST* | CARGO_HOME | RTPBED_*) printf 'export %s=%q\n' "$name" "${!name}" ;;
        esac
    done
    printf 'cd %q\n' "$folder"
    printf 'set --'
    printf ' %q' "$@"
    cat <<'END'

export PATH=$PATH:/usr/sbin:/sbin
port() { dirname "$(grep -lx "$1" /sys/class/virtio-ports/*/name)" | sed 's|.*/|/dev/|'; }
until grep -qx status /sys/class/virtio-ports/*/name 2>/dev/null; do sleep 0.01; done
# The clock leaps ahead while the guest waits for a file, so the program is read in beforehand.
if program=$(type -P "$1"); then
    ldd "$program" 2>/dev/null | grep -o '/[^ ]*' | xargs cat "$program" >/dev/null
fi
mkfifo /run/out /run/err
cat /run/out >"$(port out)" &
cat /run/err >"$(port err)" &
("$@") </dev/null >/run/out 2>/run/err
status=$?
for pid in /proc/[0-9]*; do
    # What the command left running would hold the pipes open.
    if [[ $pid/fd/1 -ef /run/out || $pid/fd/2 -ef /run/err ]]; then kill -9 "${pid#/proc/}"; fi
done
wait
sync
echo "$status" >"$(port status)"
/run/busybox poweroff -f
END
}

prepare=0 offline=0
case ${1:-} in
    --prepare) prepare=1 && if [[ ${2:-} == --offline ]]; then offline=1; fi ;;
    -h | --help) usage && exit ;;
    '') usage >&2 && exit 2 ;;
    --) shift ;;
esac
check_tools
folder=$(pwd -P)
[[ $folder != / ]] || fail "the current folder is shared for writing, so it must not be /"

work=$(mktemp -d)
guest='' kernel=''
trap '[[ -z $guest ]] || kill "$guest" 2>/dev/null || true; rm -rf "$work" ${kernel:+"$kernel.$$"}' EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

cache=${RTPBED_VM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rtpbed/vm}
kernel=$cache/$(echo "${RTPBED_VM_KERNEL_DEB:-} ${MODULES[*]}" | cksum | cut -d ' ' -f 1)
[[ -d $kernel ]] || fetch_kernel "$kernel"
((!prepare)) || exit 0

mkdir "$work/root"
cp -r "$kernel/modules" "$(command -v busybox)" "$work/root/"
write_init >"$work/root/init"
write_job "$@" >"$work/root/job"
printf %s "$folder" >"$work/root/folder"
chmod +x "$work/root/init"
(cd "$work/root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initrd"

ports=()
for name in out err status; do
    ports+=(-chardev "file,id=$name,path=$work/$name" -device "virtserialport,chardev=$name,name=$name")
done
mkfifo "$work/out" "$work/err"
cat "$work/out" &
cat "$work/err" >&2 &
# Held open so that the two readers end even if QEMU never starts.
exec 3>"$work/out" 4>"$work/err"

timeout "${RTPBED_VM_TIMEOUT:-3600}" qemu-system-x86_64 \
    -accel tcg -cpu Nehalem -icount shift=0,sleep=off -rtc clock=vm -m "${RTPBED_VM_MEMORY:-2G}" \
    -nodefaults -nic none -display none -no-reboot -serial "file:$work/console" \
    -kernel "$kernel/vmlinuz" -initrd "$work/initrd" \
    -append 'console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests tsc=reliable' \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
    -virtfs "local,path=${folder//,/,,},mount_tag=current,security_model=none,multidevs=remap" \
    -device virtio-serial-pci "${ports[@]}" </dev/null >"$work/qemu.log" 2>&1 &
guest=$!
ended=0
wait "$guest" || ended=$?
guest=
exec 3>&- 4>&-
wait

[[ -s $work/status ]] && exit "$(<"$work/status")"
((ended != 124)) || fail "stopped after ${RTPBED_VM_TIMEOUT:-3600} s (RTPBED_VM_TIMEOUT)"
cat "$work/qemu.log" "$work/console" 2>/dev/null | sed '/Kernel panic/q' | tail -n 20 >&2 || true
fail "the guest ended before the command did"
