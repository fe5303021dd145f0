#!/usr/bin/env bash
# Builds a sender, a router and a receiver from network namespaces.
set -euo pipefail
if ((BASH_VERSINFO[0] * 100 + BASH_VERSINFO[1] < 404)); then
    echo "netns.sh: this needs bash 4.4 or later, and has $BASH_VERSION" >&2
    exit 1
fi
export LC_ALL=C PATH=$PATH:/usr/sbin:/sbin

usage() {
    cat <<'END'
Usage: netns.sh up|down [OPTION]...

Makes or removes three network namespaces. The host's own devices are not touched.

  NAME-sender               NAME-router               NAME-receiver
  198.18.0.1    eth0 ---- to-sender  to-receiver ---- eth0  198.19.0.1
  fd88:68:18::1                                             fd88:68:19::1

Neighbours are static and segmentation offload is off. Impair the router's devices with netem.sh.

  --name NAME       the namespaces' prefix (rtpbed)
  --path OUT:BACK   gives the ends one more pair of addresses; the Nth ends in N. OUT and BACK
                    list the stages that its packets cross on the way to the receiver and to the
                    sender. A stage is a device in the router, named in up to 10 letters and
                    digits; paths that name the same stage share it.
  --no-forwarding   the router forwards nothing, so that a program can do it
  --dry-run         prints the commands and changes nothing
  --help

Example:
  netns.sh up
  netem.sh apply to-receiver --netns rtpbed-router --rate 1mbit --delay 50ms
  ip netns exec rtpbed-sender ping -c 3 198.19.0.1
  netns.sh down

Two bottlenecks, a and b, of which the second path crosses only b:
  netns.sh up --path a,b: --path b:

Exit codes: 0 done, 1 failed, 2 bad usage.
END
}

die() {
    echo "netns.sh: $2" >&2
    exit "$1"
}

# Every device has this address, so a frame is accepted wherever it comes out.
MAC=02:00:00:00:88:68
# One segment a packet: nothing larger than the MTU is ever built.
DEVICE="address $MAC gso_max_segs 1"
QUIET="arp off multicast off"
declare -A GATEWAY=([4]=169.254.0.1 [6]=fe80::1)

# Sets $address to that of path $3 (from 1) in family $1, at the end whose number is $2.
address() {
    if (($1 == 4)); then
        address=198.$2.$(($3 / 256)).$(($3 % 256))
    else
        printf -v address 'fd88:68:%s::%x' "$2" "$3"
    fi
}

# Runs the ip commands on standard input in namespace $1, with the options that follow.
batch() {
    local namespace=$name-$1 line
    shift
    if ((dry_run)); then
        while read -r line; do echo ip -n "$namespace" "$@" "$line"; done
    else
        ip -n "$namespace" "$@" -batch -
    fi
}

# Writes each KEY=VALUE under /proc/sys/net in namespace $1.
configure() {
    local namespace=$name-$1
    shift
    if ((dry_run)); then
        echo ip netns exec "$namespace" sysctl -qw "${@/#/net/}"
    else
        # shellcheck disable=SC2016 # the inner shell expands these
        ip netns exec "$namespace" "$BASH" -ec 'for s; do echo "${s#*=}" >"/proc/sys/net/${s%=*}"; done' - "$@"
    fi
}

bring_up() {
    local family
    ((!kernel_has_ipv6)) || echo "link set dev $1 addrgenmode none"
    echo "link set dev $1 $QUIET up"
    for family in "${families[@]}"; do
        echo "neighbour add ${GATEWAY[$family]} lladdr $MAC dev $1 nud permanent"
    done
}

router_devices() {
    local side stage
    echo "link set dev lo up"
    for side in sender receiver; do
        echo "link add name to-$side $DEVICE type veth peer name eth0 netns $name-$side $DEVICE"
        # With another address the router's own stack ignores what arrives.
        ((forwarding)) || echo "link set dev to-$side address 02:00:00:00:88:69"
        bring_up "to-$side"
    done
    for stage in "${stages[@]}"; do
        echo "link add name $stage $DEVICE type veth peer name $stage-out $DEVICE"
        bring_up "$stage"
        bring_up "$stage-out"
    done
}

# Each device on which packets come in has a routing table that says where a path goes next.
router_routes() {
    local family=$1 device n
    local -A table=()
    for device in to-sender to-receiver "${stages[@]/%/-out}"; do
        table[$device]=$((1000 + ${#table[@]}))
        echo "rule add priority ${table[$device]} iif $device lookup ${table[$device]}"
    done
    for n in "${!paths[@]}"; do
        address "$family" 19 $((n + 1))
        chain to-sender "${paths[n]%:*}" to-receiver
        address "$family" 18 $((n + 1))
        chain to-receiver "${paths[n]#*:}" to-sender
    done
}

# Routes $address from device $1 through the stages $2 to device $3.
chain() {
    local from=$1 next
    for next in ${2//,/ } "$3"; do
        echo "route add $address via ${GATEWAY[$family]} dev $next onlink table ${table[$from]}"
        from=$next-out
    done
}

# The addresses and routes of the end numbered $1, whose peer is numbered $2.
end_host() {
    local family n own
    echo "link set dev lo up"
    bring_up eth0
    for family in "${families[@]}"; do
        for n in "${!paths[@]}"; do
            address "$family" "$1" $((n + 1))
            own=$address
            address "$family" "$2" $((n + 1))
            if ((family == 4)); then
                echo "address add $own dev eth0"
                echo "route add $address via ${GATEWAY[4]} dev eth0 onlink src $own"
            else
                # IPv6 picks the source address that is most like the destination; a label pairs them.
                echo "address add $own dev eth0 nodad"
                echo "addrlabel add prefix $own/128 label $((1000 + n))"
                echo "addrlabel add prefix $address/128 label $((1000 + n))"
                echo "route add $address via ${GATEWAY[6]} dev eth0"
            fi
        done
    done
}

run() {
    if ((dry_run)); then echo "$@"; else "$@"; fi
}

exists() {
    [[ -e /run/netns/$name-$1 ]]
}

undo() {
    local side
    for side in "${made[@]}"; do ip netns delete "$name-$side" || true; done
    die 1 "could not build the network; nothing is left of it"
}

up() {
    local side family settings=("ipv4/ip_forward=$forwarding" ipv4/conf/{all,default}/rp_filter=0)
    for side in sender router receiver; do
        ((dry_run)) || ! exists $side || die 1 "namespace $name-$side exists: run 'netns.sh down --name $name', or pick another --name"
    done
    made=()
    ((dry_run)) || trap undo EXIT
    for side in sender router receiver; do
        run ip netns add "$name-$side"
        made+=("$side")
    done
    configure router "${settings[@]}"
    # A device that is made while IPv6 is forwarded joins the routers' group, and reports that across the links.
    # A new namespace may inherit forwarding, so it is off until the devices have no multicast.
    for side in sender router receiver; do
        ((!kernel_has_ipv6)) || configure $side ipv6/conf/all/forwarding=0
    done
    router_devices | batch router
    ((${#families[@]} == 1)) || configure router "ipv6/conf/all/forwarding=$forwarding"
    if ((forwarding)); then
        for family in "${families[@]}"; do router_routes "$family" | batch router "-$family"; done
    fi
    end_host 18 19 | batch sender
    end_host 19 18 | batch receiver
    # One TCP connection must not start from what an earlier one learnt.
    configure sender ipv4/tcp_no_metrics_save=1
    configure receiver ipv4/tcp_no_metrics_save=1
    trap - EXIT
}

down() {
    local side
    for side in sender router receiver; do
        if ((dry_run)) || exists $side; then run ip netns delete "$name-$side"; fi
    done
}

check_privilege() {
    local key value
    command -v ip >/dev/null || die 1 "ip is missing: install iproute2"
    while read -r key value; do
        # CAP_NET_ADMIN is bit 12 and CAP_SYS_ADMIN bit 21.
        if [[ $key == CapEff: ]] && (((16#$value & 0x201000) != 0x201000)); then
            die 1 "namespaces need CAP_SYS_ADMIN and CAP_NET_ADMIN: run this as root, or after: unshare -Urnm sh -c 'mount -t tmpfs run /run && exec bash'"
        fi
    done </proc/self/status
}

# Checks path $1 and notes the stages that are new.
add_path() {
    local list='([[:alnum:]]{1,10}(,[[:alnum:]]{1,10})*)?' stage crossed=' '
    [[ $1 =~ ^$list:$list$ ]] || die 2 "--path $1: expected OUT:BACK, two lists of stages such as a,b:c"
    for stage in ${1//[,:]/ }; do
        [[ $crossed != *" $stage "* ]] || die 2 "--path $1 crosses $stage twice"
        crossed+="$stage "
        [[ " ${stages[*]} " == *" $stage "* ]] || stages+=("$stage")
    done
    paths+=("$1")
}

action='' name=rtpbed forwarding=1 dry_run=0 paths=() stages=() families=(4)
while (($#)); do
    case $1 in
        up | down) action=$1 ;;
        --name=* | --path=*) set -- "$1" "${1%%=*}" "${1#*=}" "${@:2}" ;;
        --name | --path)
            (($# > 1)) || die 2 "$1 needs a value"
            if [[ $1 == --name ]]; then name=$2; else add_path "$2"; fi
            shift
            ;;
        --no-forwarding) forwarding=0 ;;
        --dry-run) dry_run=1 ;;
        -h | --help) usage && exit ;;
        *) die 2 "unknown argument '$1' (see --help)" ;;
    esac
    shift
done
[[ -n $action ]] || die 2 "say up or down (see --help)"
[[ $name =~ ^[[:alnum:]][[:alnum:]_.-]*$ ]] || die 2 "--name $name: use letters, digits, '_', '.' and '-'"
((forwarding || ${#stages[@]} == 0)) || die 2 "stages need a router that forwards"
((${#paths[@]})) || paths=(:)
ipv6=/proc/sys/net/ipv6/conf/default/disable_ipv6
kernel_has_ipv6=0
if [[ -r $ipv6 ]]; then kernel_has_ipv6=1; fi
if ((kernel_has_ipv6)) && [[ $(<$ipv6) == 0 ]]; then families+=(6); fi

((dry_run)) || check_privilege
trap 'exit 1' INT TERM
if [[ $action == up ]]; then up; else down; fi
