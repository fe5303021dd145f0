#!/usr/bin/env bash
# Runs one flow between two hosts over ssh, and reports on it here.
#
# Each host has a keeper: an ssh session that hears a heartbeat from this script. When that stops, for whatever
# reason, the keeper ends what was started there, clears the impairments and removes its folder.
set -euo pipefail
if ((BASH_VERSINFO[0] * 100 + BASH_VERSINFO[1] < 404)); then
    echo "two-hosts.sh: this needs bash 4.4 or later, and has $BASH_VERSION" >&2
    exit 1
fi
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
netem_sh=$here/../netem/netem.sh
[[ -e $netem_sh ]] || netem_sh=$here/netem.sh

usage() {
    cat <<'END'
Usage: two-hosts.sh [OPTION]... SENDER RECEIVER [-- FLAG OF `rtpbed send`...]

Copies rtpbed to both hosts, runs a flow from SENDER to RECEIVER, fetches the logs and makes one report.
Hosts are named as for ssh, which must let you in without a prompt. Nothing is left on them.

  --router HOST:DEV   impair what device DEV of HOST sends; needs root or sudo there. Give it a
                      second time for the way back, which gets only --back-netem.
  --profile NAME,...  RFC 8868's values for it, as `netem.sh --help` lists them (low-latency, if
                      there is no --netem)
  --netem 'OPTIONS'   any options of netem.sh for it, such as '--rate 1mbit --delay 50ms'
  --back-netem 'OPTIONS'
                      the same for the second router device
  --address ADDRESS   the receiver's address or name as the sender knows it (the one that ssh uses)
  --port PORT         the receiver's UDP port (5004)
  --duration TIME     how long to send (30s)
  --controller NAME   as for `rtpbed send`
  --transport NAME    udp or quic; the certificate's fingerprint is carried over ssh
  --recv 'FLAGS'      more flags for `rtpbed recv`
  --trust-clocks      the hosts' clocks are synchronized: do not correct delays
  --out DIR           the folder for the results (a new one in rtpbed-results)
  --json              print summary.json in place of the table
  --binary FILE       the rtpbed to run here and to copy (this checkout's or package's, or the one on PATH)
  -F FILE, -i FILE, -o OPTION
                      passed to ssh
  --no-open           do not open the report in a browser
  --help

Example:
  two-hosts.sh --router gateway:eth1 --netem '--rate 1mbit --delay 50ms' alice bob -- --set max_rate=3mbit

Exit codes: 0 done, 1 failed, 2 bad usage.
END
}

die() {
    echo "two-hosts.sh: $2" >&2
    exit "$1"
}

say() {
    echo "two-hosts.sh: $1" >&2
}

# Runs the bash script $2 on host $1, with the arguments that follow.
on() {
    local line character escape
    printf -v line '%q ' exec bash -c "$2" two-hosts "${@:3}"
    # The login shell reads the line first. Within single quotes, tcsh still acts on ! and fish on \.
    for character in \\ \' '!'; do
        printf -v escape '\\x%x' "'$character"
        line=${line//"$character"/"$escape"}
    done
    line="exec bash -c 'printf -v line %b \"\$0\" && eval \"\$line\"' '$line'"
    # Ctrl-C is for this script, which needs its sessions to fetch the logs.
    (trap '' INT && exec ssh -T "${ssh_options[@]}" -o BatchMode=yes -o ConnectTimeout=15 -o ServerAliveInterval=30 -- "$1" "$line")
}

# shellcheck disable=SC2016 # all of these are expanded on the other host
{
    # $1 is the device to clear, if this is a router.
    KEEPER='
        trap "" HUP PIPE
        folder=$(mktemp -d "${TMPDIR:-/tmp}/rtpbed.XXXXXX") || exit
        echo "$folder"
        exec >/dev/null 2>&1
        while read -r -t 300 _; do :; done
        cd "$folder" || exit
        touch stop
        for _ in {1..100}; do [[ -e running ]] || break; sleep 0.1; done
        [[ ! -e applied ]] || $(<applied) bash netem.sh clear "$1"
        cd / && rm -rf "$folder"'
    # Runs the words after $1 in folder $1, and ends them once a file called stop is there.
    GUARD='
        cd "$1" || exit
        trap "" HUP PIPE
        touch running
        [[ -e stop ]] && rm running && exit
        "${@:2}" </dev/null >/dev/null &
        for ((late = 0; ; )); do
            jobs -r | read -r _ || break
            [[ -e stop ]] && ((late++ == 0)) && kill $!
            ((late < 80)) || kill -KILL $!
            sleep 0.1
        done
        wait $!
        status=$?
        rm -f running
        exit $status'
    PUT='cat >"$1/$2" && chmod +x "$1/$2"'
    # The file says how to become root, for whatever follows.
    APPLY='
        cd "$1" || exit
        if ((EUID == 0)); then : >applied; else echo "sudo -n" >applied; fi
        $(<applied) bash netem.sh apply "${@:2}" --at 0s'
    PLAY='exec $(<applied) bash netem.sh change "$@"'
    STOP='touch "$1/stop"'
    FETCH='cd "$1/out" && tar cf - .'
}

# It may cross the path that is being measured, so it beats only every 30 s.
heartbeat() {
    local turn=0
    trap '' INT
    while [[ -e $work/alive ]] && kill -0 $$ 2>/dev/null; do
        ((turn++ % 150)) || echo
        sleep 0.2
    done
    [[ ! -e $work/alive ]] || rm -rf "$work"
}

# Waits until file $2 has a line that matches $3, while process $1 lives.
await() {
    until grep -qs "$3" "$2"; do
        kill -0 "$1" 2>/dev/null || { grep -qs "$3" "$2" && return; } || return 1
        sleep 0.05
    done
}

# Starts the keeper of role $1 on host $2, and puts file $3 in its folder as $4.
prepare() {
    heartbeat 2>/dev/null | on "$2" "$KEEPER" "${5:-}" >"$work/$1" &
    await $! "$work/$1" '/rtpbed\.' || die 1 "cannot log in to $2, or make a folder there"
    folder[$1]=$(grep '/rtpbed\.' "$work/$1")
    on "$2" "$PUT" "${folder[$1]}" "$4" <"$3" || die 1 "cannot copy $3 to $2"
}

# Splits $1 into the array `words` as a shell would, but runs nothing.
split() {
    xargs printf '%s\0' <<<"$1" >"$work/words" || die 2 "a quote is not closed in: $1"
    mapfile -d '' words <"$work/words"
    [[ -n ${words[*]} ]] || words=()
}

label() {
    local line
    trap '' INT
    while IFS= read -r line; do printf '%-8s %s\n' "$1" "$line" >&2; done
}

# Waits for process $1 in spite of signals, and gives its exit code.
finish() {
    while kill -0 "$1" 2>/dev/null; do sleep 0.1 || true; done
    wait "$1"
}

# shellcheck disable=SC2317 # traps call these
{
    clear_up() {
        trap '' INT TERM HUP
        rm -f "$work/alive"
        wait
        rm -rf "$work"
    }

    # The first signal ends the flow early, with a report. The second gives that up.
    cut_short() {
        trap 'exit 1' INT TERM HUP
        say "stopping; interrupt again to leave without the logs"
        on "$sender" "$STOP" "${folder[sender]}" </dev/null &
    }
}

routers=() netem=('' '') profile='' address='' port=5004 transport=udp recv='' out='' binary='' open=1
hosts=() send_flags=() analyze_flags=() ssh_options=() words=()
declare -A folder=()
while (($#)); do
    case $1 in
        -h | --help) usage && exit ;;
        --) send_flags+=("${@:2}") && break ;;
        --trust-clocks | --json) analyze_flags+=("$1") ;;
        --no-open) open=0 ;;
        --*=*) set -- "$1" "${1%%=*}" "${1#*=}" "${@:2}" ;;
        --router | --profile | --netem | --back-netem | --address | --port | --duration | --controller | --transport | \
            --recv | --out | --binary | -F | -i | -o)
            [[ -n ${2:-} ]] || die 2 "$1 needs a value"
            case $1 in
                --router) routers+=("$2") ;;
                --profile) profile=$2 ;;
                --netem) netem[0]=$2 ;;
                --back-netem) netem[1]=$2 ;;
                --address) address=$2 ;;
                --port) port=$2 ;;
                --duration | --controller) send_flags+=("$1" "$2") ;;
                --transport) transport=$2 ;;
                --recv) recv=$2 ;;
                --out) out=$2 ;;
                --binary) binary=$2 ;;
                *) ssh_options+=("$1" "$2") ;;
            esac
            shift
            ;;
        -*) die 2 "unknown option $1; flags of \`rtpbed send\` go after -- (see --help)" ;;
        *) hosts+=("$1") ;;
    esac
    shift
done
((${#hosts[@]} == 2)) || die 2 "name the sender's host and the receiver's (see --help)"
sender=${hosts[0]} receiver=${hosts[1]}
[[ $port =~ ^[1-9][0-9]{0,4}$ && $port -lt 65536 ]] || die 2 "--port $port: not a port"
[[ $transport =~ ^(udp|quic)$ ]] || die 2 "--transport $transport: say udp or quic"
((${#routers[@]} <= 2)) || die 2 "--router is given once for each direction"
[[ -z $profile${netem[0]} || ${#routers[@]} -ge 1 ]] || die 2 "--profile and --netem need --router"
[[ -z ${netem[1]} || ${#routers[@]} -eq 2 ]] || die 2 "--back-netem needs a second --router"
[[ -n ${netem[1]} || ${#routers[@]} -lt 2 ]] || die 2 "a second --router needs --back-netem"
[[ -z $profile && -n ${netem[0]} ]] || netem[0]="--profile '${profile:-low-latency}' ${netem[0]}"
[[ -z $out || -z $(ls -A "$out" 2>/dev/null) ]] || die 2 "$out is not empty; choose another --out"
command -v ssh >/dev/null || die 1 "ssh is missing: install openssh-client"
packaged=${here%/share/rtpbed/scripts}/bin/rtpbed
for candidate in "${CARGO_TARGET_DIR:-$here/../target}"/{release,debug}/rtpbed "$packaged" "$(command -v rtpbed || true)"; do
    [[ -n $binary || ! -x $candidate ]] || binary=$candidate
done
[[ -f $binary && -x $binary ]] || die 2 "no rtpbed to copy${binary:+ at $binary}: run \`cargo build --release\`, or give --binary"
[[ $binary == */* ]] || binary=./$binary

work=$(mktemp -d)
touch "$work/alive"
trap clear_up EXIT
trap 'exit 1' INT TERM HUP

for way in "${!routers[@]}"; do
    [[ ${routers[way]} == ?*:?* ]] || die 2 "--router ${routers[way]}: write HOST:DEV"
    split "${netem[way]}"
    bash "$netem_sh" apply "${routers[way]##*:}" "${words[@]}" --dry-run >/dev/null || exit 2
done
split "$recv"
recv_flags=("${words[@]}")
[[ -n $address ]] || address=$(ssh -G "${ssh_options[@]}" -- "$receiver" 2>/dev/null | sed -n 's/^hostname //p')
[[ -n $address ]] || die 2 "ssh knows no host $receiver"
[[ $address != *:* || $address == \[* ]] || address=[$address]

say "copying $binary to $sender and $receiver"
for role in sender receiver; do
    prepare "$role" "${!role}" "$binary" rtpbed
    # shellcheck disable=SC2016 # expanded on the other host
    on "${!role}" '"$1/rtpbed" --version >/dev/null' "${folder[$role]}" </dev/null ||
        die 1 "$binary does not run on ${!role}: it needs the same architecture, a C library as new, and a TMPDIR that allows programs"
done
for way in "${!routers[@]}"; do
    prepare "router$way" "${routers[way]%:*}" "$netem_sh" netem.sh "${routers[way]##*:}"
done

# A host with no IPv6 cannot listen on its wildcard, which takes both families.
# shellcheck disable=SC2016 # expanded on the other host
RECV='any=0.0.0.0; [[ ! -e /proc/net/if_inet6 ]] || any=[::]; exec ./rtpbed recv --listen "$any:$1" "${@:2}"'
on "$receiver" "$GUARD" "${folder[receiver]}" env RTPBED_LOG=info bash -c "$RECV" recv "$port" --transport "$transport" \
    --out out "${recv_flags[@]}" </dev/null >"$work/recv.log" 2>&1 &
receiving=$!
await $receiving "$work/recv.log" 'listening on' || die 1 "the receiver did not start: $(tail -n 1 "$work/recv.log")"
if [[ $transport == quic ]]; then
    send_flags+=(--transport quic --fingerprint "$(sed -n 's/.*fingerprint is //p' "$work/recv.log")")
fi

for way in "${!routers[@]}"; do
    split "${netem[way]}"
    on "${routers[way]%:*}" "$APPLY" "${folder[router$way]}" "${routers[way]##*:}" "${words[@]}" </dev/null >&2 ||
        die 1 "cannot impair ${routers[way]}"
done
for way in "${!routers[@]}"; do
    [[ ${netem[way]} == *@* ]] || continue
    split "${netem[way]}"
    on "${routers[way]%:*}" "$GUARD" "${folder[router$way]}" bash -c "$PLAY" play "${routers[way]##*:}" "${words[@]}" </dev/null &
done

on "$sender" "$GUARD" "${folder[sender]}" ./rtpbed send "$address:$port" --out out "${send_flags[@]}" </dev/null \
    2> >(grep --line-buffered -v 'the report is' | label sender) &
sending=$!
trap cut_short INT TERM HUP
status=0
finish $sending || status=$?
trap 'exit 1' INT TERM HUP
((status != 2)) || exit 2

# What is still in a queue must arrive before the receiver stops. It says when the sender has gone.
for _ in {1..50}; do
    ! grep -qs 'has gone' "$work/recv.log" || break
    sleep 0.1
done
on "$receiver" "$STOP" "${folder[receiver]}" </dev/null || die 1 "cannot stop the receiver"
finish $receiving || { status=1 && say "the receiver failed: $(tail -n 1 "$work/recv.log")"; }

if [[ -z $out ]]; then
    mkdir -p rtpbed-results
    number=1
    while [[ -e rtpbed-results/two-hosts-$number ]]; do ((number++)); done
    out=rtpbed-results/two-hosts-$number
fi
for role in sender receiver; do
    mkdir -p -- "$out/$role"
    # Each end's own report is of its half alone.
    on "${!role}" "$FETCH" "${folder[$role]}" </dev/null |
        tar xmf - -C "$out/$role" --no-same-owner --exclude summary.json --exclude report.html ||
        { status=1 && say "cannot fetch the logs from ${!role}"; }
done
"$binary" analyze --out "$out" "${analyze_flags[@]}" -- "$out/sender" "$out/receiver" || status=1
if ((open)) && [[ -t 1 && -n ${DISPLAY:-}${WAYLAND_DISPLAY:-} && -e $out/report.html ]] && command -v xdg-open >/dev/null; then
    (xdg-open "$out/report.html" >/dev/null 2>&1 &)
fi
exit $((status != 0))
