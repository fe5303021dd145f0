#!/usr/bin/env bash
# Impairs what a device sends, with the kernel's queueing disciplines.
#
#   DEVICE's egress -> ifb: the queue, drained by htb -> DEVICE: netem -> out
#
# The queue and the delay line are apart because netem's own limit also counts packets that are
# only being delayed. htb hands a packet over as its first bit would leave, and netem adds the
# time that the rest takes. Both count IP bytes.
set -euo pipefail
if ((BASH_VERSINFO[0] * 100 + BASH_VERSINFO[1] < 404)); then
    echo "netem.sh: this needs bash 4.4 or later, and has $BASH_VERSION" >&2
    exit 1
fi
export LC_ALL=C PATH=$PATH:/usr/sbin:/sbin

usage() {
    cat <<'END'
Usage: netem.sh apply|change|show|clear DEVICE [OPTION]...

Impairs the packets that DEVICE sends. Use it on a router: on the sending host a queue
pushes back on the sender and hides loss.

  apply    sets the impairments up, in place of earlier ones
  change   alters them under load, keeping queued packets; an option left out is cleared
  show     prints the kernel's settings and counters
  clear    removes them

  --rate RATE          capacity in IP bytes: 600kbit, 2.5mbit, 2.5Mbps (no limit)
  --delay TIME         one way: 50ms (0)
  --loss SHARE         independent loss: 1% (0); 100% is an outage
  --duplicate SHARE    packets that arrive twice (0); not with --rate or --jitter
  --queue SIZE         300ms (default; follows the rate), 64KB or 100p
                       These five, and --jitter-std, take schedules: '1mbit, 2.5mbit@40s, 600kbit@60s'.
                       The script then runs until the last step; interrupted, it clears DEVICE.
  --policer-rate RATE, --policer-burst SIZE
                       a token bucket in front of the queue, which drops what exceeds it (64KB)
  --gilbert-elliott 'P, R[, BAD[, GOOD]]'
                       loss in bursts: the probabilities of entering and leaving the bad state,
                       and the loss in each state (100% and 0%); a schedule is '0%, 100%; 1%, 25%@30s'
  --jitter MODEL       none, nr-bpdv (keeps order) or rbpdv, from RFC 8868 section 4.5
  --jitter-std TIME    the Gaussian's deviation (5ms)
  --jitter-cut N       the deviations at which it is cut (3)
  --aqm NAME           droptail (default), codel, fq_codel, pie or red
  --ecn true|false     whether the AQM marks packets that allow it (true)
  --target TIME, --interval TIME
                       for codel and fq_codel (5ms, 100ms) and pie (15ms, 15ms)
  --red-min SIZE, --red-max SIZE, --red-probability SHARE
                       (a quarter and three quarters of the queue, 10%); neither gentle nor adaptive
  --profile NAME,...   values from RFC 8868 section 4, which later options override:
                         very-low-latency 1ms   low-latency 50ms   high-latency 150ms
                         extreme-latency 300ms  no-latency
                         no-loss  loss-1  loss-5  loss-10  loss-20 (per cent)
                         short-queue 70ms   nominal-queue 300ms   nominal-queue-max 500ms
                         bloated-queue 1000ms   bloated-queue-max 2000ms
  --at TIME            takes the schedules' values at TIME and does not wait
  --netns NAME         the network namespace that DEVICE is in
  --dry-run            prints the commands and changes nothing
  --help

Example:
  netem.sh apply to-receiver --netns rtpbed-router --rate 1mbit --profile low-latency,loss-1 --jitter nr-bpdv

Exit codes: 0 done, 1 failed, 2 bad usage or an impossible profile.
END
}

die() {
    echo "netem.sh: $2" >&2
    exit "$1"
}

declare -A PROFILES=(
    [no-latency]=delay=0ms [very-low-latency]=delay=1ms [low-latency]=delay=50ms
    [high-latency]=delay=150ms [extreme-latency]=delay=300ms
    [no-loss]=loss=0% [loss-1]=loss=1% [loss-5]=loss=5% [loss-10]=loss=10% [loss-20]=loss=20%
    [short-queue]=queue=70ms [nominal-queue]=queue=300ms [nominal-queue-max]=queue=500ms
    [bloated-queue]=queue=1000ms [bloated-queue-max]=queue=2000ms
)
# The handle of our root qdiscs and the priority of our filter: it tells them from other people's.
OURS=8868

# Turns the options, given as NETEM_* variables, into lines of "SECONDS PART TC-COMMAND".
# PART is "queue" or "line" (the delay line); "table" gives the jitter's cut instead.
read -r -d '' PLANNER <<'END' || true
function fail(why) { print "netem.sh: " why > "/dev/stderr"; exit 2 }
function given(key) { gsub(/-/, "_", key); return ("NETEM_" key) in ENVIRON }
function option(key, fallback) {
    if (!given(key)) return fallback
    gsub(/-/, "_", key)
    return ENVIRON["NETEM_" key]
}
function units(kind, list,    n, i, word) {
    n = split(list, word, " ")
    for (i = 1; i < n; i += 2) scale[kind, word[i]] = word[i + 1]
}
# The value of text in seconds, bit/s, bytes, packets or as a share; -1 if it is not of that kind.
function measure(text, kind,    unit) {
    gsub(/[ \t]/, "", text)
    if (!match(text, /^([0-9]+\.?[0-9]*|\.[0-9]+)/)) return -1
    if (text ~ /B(ps|\/s)$/) return -1
    unit = tolower(substr(text, RLENGTH + 1))
    text = substr(text, 1, RLENGTH) + 0
    if (kind == "rate") sub(/(bits?\/s|b\/s|bps)$/, "bit", unit)
    if (unit == "" && (text == 0 || kind == "number")) return text
    return (kind, unit) in scale ? text * scale[kind, unit] : -1
}
function quantity(key, text, kind,    value) {
    value = measure(text, kind)
    if (value < 0 || value > maximum[kind]) fail("--" key " '" text "': expected " expected[kind])
    return value
}
function positive(key, fallback, kind,    value) {
    value = quantity(key, option(key, fallback), kind)
    if (value == 0) fail("--" key " must be above zero")
    return value
}
function choice(key, fallback, list,    value) {
    value = tolower(option(key, fallback))
    if (value in synonym) value = synonym[value]
    if (!index(", " list ", ", ", " value ", ")) fail("--" key " '" value "': the kernel can do " list)
    return value
}
function only_with(condition, keys, what,    n, i, key) {
    n = split(keys, key, " ")
    for (i = 1; i <= n; i++) if (given(key[i]) && !condition) fail("--" key[i] " needs " what)
}
# Without a kind, the steps stay text.
function read_schedule(key, kind, fallback, separator,    n, i, step, half, at) {
    n = steps[key] = split(option(key, fallback == "" ? "0" : fallback), step, separator == "" ? "," : separator)
    if (n == 0) fail("--" key " is empty")
    for (i = 1; i <= n; i++) {
        if (split(step[i], half, "@") > 2) fail("--" key " '" step[i] "': a step is VALUE@TIME")
        at = (2 in half) ? quantity(key, half[2], "moment") : 0
        if (i == 1 ? at != 0 : at <= start[key, i - 1]) fail("--" key ": steps start at 0s and go forward in time, as in 'A, B@40s'")
        start[key, i] = moments[++moment_count] = at
        level[key, i] = kind == "" ? half[1] : quantity(key, half[1], kind)
        if (key == "rate" && given(key) && level[key, i] < 1000) fail("--rate: the kernel cannot hold a link below 1kbit; for an outage, schedule --loss 100%")
    }
}
function value_at(key, time,    i) {
    for (i = steps[key]; start[key, i] > time; i--) continue
    return level[key, i]
}
function next_moment(time,    i, best) {
    best = -1
    for (i = 1; i <= moment_count; i++) if (moments[i] > time && (best < 0 || moments[i] < best)) best = moments[i]
    return best
}
function max(a, b) { return a > b ? a : b }
function whole(x) { return sprintf("%.0f", x) }
function micros(seconds) { return whole(seconds * 1e6) "us" }
function percent(share) { return sprintf("%.7f%%", share * 100) }
function bytes(key, text, rate,    value) {
    value = measure(text, "time") * rate / 8
    if (value < 0) value = measure(text, "size")
    if (value <= 0) fail("--" key " '" text "': expected a time or a size above zero, such as 300ms or 64KB" (aqm == "red" ? " (the kernel's RED counts bytes)" : ", or packets, such as 100p"))
    if (value > 4e9) fail("--" key " '" text "' is more than the kernel's 4GB")
    return value
}
# tc takes RED's averaging weight as the burst that it lets through. This finds the burst
# that gives the power of two nearest to one second's worth of packets.
function red_burst(low, rate,    weight, burst) {
    weight = 2 / 2 ^ max(2, int(log(rate / 8000) / log(2) + 0.5))
    for (burst = int(low / 1000) + 1; burst + 1 - low / 1000 <= (1 - (1 - weight) ^ burst) / weight; burst++) continue
    return burst
}
function queue_words(time, rate,    size, packets, limit, low, high) {
    size = value_at("queue", time)
    packets = aqm == "red" ? -1 : measure(size, "count")
    if (packets > 0 && (packets != int(packets) || packets > 1e7)) fail("--queue '" size "': expected 1 to 10000000 whole packets")
    if (time > first && (packets > 0) != counts_packets) fail("--queue: a schedule cannot change between packets and bytes")
    counts_packets = packets > 0
    if (packets <= 0) limit = max(1500, bytes("queue", size, rate))
    if (aqm == "droptail") return packets > 0 ? "pfifo limit " packets : "bfifo limit " whole(limit)
    if (aqm == "red") {
        low = given("red-min") ? bytes("red-min", option("red-min"), rate) : limit / 4
        high = given("red-max") ? bytes("red-max", option("red-max"), rate) : limit * 3 / 4
        if (low >= high || high > limit) fail("RED needs --red-min below --red-max, and that within --queue")
        # tc's "adaptive" is not offered: the kernel accepts it, but then does not adapt.
        return "red limit " whole(limit) " min " whole(low) " max " whole(high) " avpkt 1000 burst " red_burst(whole(low), rate) \
            " probability " positive("red-probability", "10%", "share") " bandwidth " whole(rate) "bit" \
            (ecn == "true" ? " ecn" : "")
    }
    # These three can only count packets.
    if (packets <= 0) packets = int((limit + 1499) / 1500)
    return aqm " limit " packets " target " micros(positive("target", aqm == "pie" ? "15ms" : "5ms", "time")) \
        (aqm == "pie" ? " tupdate " : " interval ") micros(positive("interval", aqm == "pie" ? "15ms" : "100ms", "time")) \
        (aqm == "fq_codel" ? " quantum 1500" : "") (ecn == "true" ? " ecn" : " noecn")
}
function loss_words(time,    n, i, part, words) {
    if (!given("gilbert-elliott")) return "loss " percent(value_at("loss", time))
    n = split(value_at("gilbert-elliott", time), part, ",")
    if (n < 2 || n > 4) fail("--gilbert-elliott takes two to four shares, such as '1%, 25%'")
    if (n < 3) part[3] = "100%"
    if (n < 4) part[4] = "0%"
    for (i = 1; i <= 4; i++) words = words " " percent(quantity("gilbert-elliott", part[i], "share"))
    return "loss gemodel" words
}
# Prints a command unless the kernel already has these settings.
function emit(time, part, object, place, words) {
    if (last[object, place] != words) printf "%.6f %s %s %s %s %s\n", time, part, object, verb[part], place, words
    last[object, place] = words
}
function plan_queue(time, rate,    burst) {
    # Half a millisecond of credit makes up for a late timer; netem's rate evens it out again.
    burst = whole(max(2, rate / 16000))
    emit(time, "queue", "class", "dev " ifb " parent " ours ": classid " ours ":1", "htb rate " whole(rate) "bit burst " burst " cburst " burst " quantum 1500")
    # htb's size table has taken the Ethernet header off by the time that its filter sees a packet.
    if (given("policer-rate"))
        emit(time, "queue", "filter", "dev " ifb " parent " ours ":", "protocol all u32 match u32 0 0 classid " ours ":1 action police rate " \
            whole(positive("policer-rate", "", "rate")) "bit burst " whole(positive("policer-burst", "64KB", "size")) " mtu 65535 conform-exceed drop/ok")
    if (!given("rate") || (aqm == "red" && time > first)) return
    emit(time, "queue", "qdisc", "dev " ifb " parent " ours ":1 handle 10:", queue_words(time, rate))
}
# Every attribute is always stated, since netem keeps those that a change leaves out.
function plan_line(time, rate,    spread, delay, wire, root) {
    # The table always reaches 3, whatever the cut.
    spread = jitter == "none" ? 0 : value_at("jitter-std", time) * cut / 3
    if (jitter != "none" && spread == 0) fail("--jitter-std must be above zero")
    if (spread > 2) fail("--jitter-std: the kernel's jitter cannot reach beyond 6s")
    delay = "delay " micros(max(value_at("delay", time), jitter == "none" ? 0 : 1e-6)) " " micros(spread)
    # The kernel keeps the table, so later steps need no file.
    if (jitter != "none" && time == first) delay = delay " distribution rfc8868"
    # A rate, however high, is also what makes netem keep the order.
    wire = "netem limit 1000000 " loss_words(time) (given("duplicate") ? " duplicate " percent(value_at("duplicate", time)) : "") " rate " whole(rate) "bit " (0 - header)
    root = "dev " device " root handle " ours ":"
    emit(time, "line", "qdisc", root, wire " " (jitter == "rbpdv" ? "delay 0us 0us" : delay))
    if (jitter == "rbpdv") emit(time, "line", "qdisc", "dev " device " parent " ours ":1 handle 20:", "netem limit 1000000 " delay)
}
BEGIN {
    times = "ns 1e-9 us 1e-6 ms 1e-3 s 1 sec 1 m 60 min 60 h 3600 d 86400"
    units("time", times); units("moment", times)
    units("rate", "bit 1 kbit 1e3 mbit 1e6 gbit 1e9"); units("share", "% 0.01")
    units("size", "b 1 bytes 1 kb 1e3 mb 1e6 gb 1e9 kib 1024 mib 1048576"); units("count", "p 1")
    synonym["fq-codel"] = "fq_codel"; synonym["on"] = "true"; synonym["off"] = "false"
    maximum["time"] = 60; expected["time"] = "a time of up to 60s, such as 50ms"
    maximum["moment"] = 4e7; expected["moment"] = "a time such as 40s"
    maximum["rate"] = 1e11; expected["rate"] = "a rate of up to 100gbit, such as 2.5mbit"
    maximum["share"] = 1; expected["share"] = "a share from 0% to 100%"
    maximum["size"] = 1e9; expected["size"] = "a size of up to 1GB, such as 64KB"
    maximum["number"] = 10; expected["number"] = "a number up to 10"

    read_schedule("rate", "rate"); read_schedule("delay", "time"); read_schedule("loss", "share")
    read_schedule("duplicate", "share"); read_schedule("jitter-std", "time", "5ms")
    read_schedule("queue", "", "300ms"); read_schedule("gilbert-elliott", "", "0", ";")
    aqm = choice("aqm", "droptail", "droptail, codel, fq_codel, pie, red")
    ecn = choice("ecn", "true", "true, false")
    jitter = choice("jitter", "none", "none, nr-bpdv, rbpdv")
    only_with(given("rate"), "queue aqm", "--rate: without one no queue forms")
    only_with(aqm != "droptail", "ecn", "an --aqm that marks")
    only_with(aqm ~ /codel|pie/, "target interval", "--aqm codel, fq_codel or pie")
    only_with(aqm == "red", "red-min red-max red-probability", "--aqm red")
    only_with(jitter != "none", "jitter-std jitter-cut", "--jitter")
    only_with(given("policer-rate"), "policer-burst", "--policer-rate")
    only_with(!given("rate") && jitter == "none", "duplicate", "a device without --rate and --jitter")
    if (given("policer-burst") && positive("policer-burst", "", "size") < 1500) fail("--policer-burst must hold a whole packet of 1500B")
    if (aqm == "red" && steps["queue"] > 1) fail("the kernel's RED drops its queue when it is resized: --queue takes no schedule")
    if (given("loss") && given("gilbert-elliott")) fail("give --loss or --gilbert-elliott, not both")
    if (aqm == "red" && steps["rate"] > 1 && (option("queue", "300ms") option("red-min") option("red-max")) ~ /[0-9 ]([num]?s|sec|m|min) *($|[0-9])/)
        fail("the kernel's RED drops its queue when it is resized: with a rate schedule, give its sizes in bytes")
    if (jitter != "none") {
        cut = positive("jitter-cut", "3", "number")
        print 0, "table", cut
    }

    verb["line"] = line_verb; verb["queue"] = queue_verb
    for (time = first = quantity("at", option("at", "0s"), "moment"); time >= 0; time = given("at") ? -1 : next_moment(time)) {
        rate = given("rate") ? value_at("rate", time) : maximum["rate"]
        # The faster of the two must be the delay line at every instant, or a backlog would settle there.
        if (rate >= previous) plan_line(time, rate)
        if (given("rate") || given("policer-rate") || queue_verb == "change") plan_queue(time, rate)
        if (rate < previous) plan_line(time, rate)
        previous = rate
        verb["line"] = verb["queue"] = "change"
    }
}
END

# Prints 4,096 quantiles of |N(0, 1)|, cut at $1, in netem's format: 3 * 8,192 stands for the cut.
jitter_table() {
    awk -v cut="$1" 'BEGIN {
        top = 3 * 8192; width = cut / top; x = 0
        for (i = 0; i < 4096; i++) {
            for (; x < top && below < (i + 0.5) / 4096; x++)
                below += width * sqrt(2 / 3.14159265358979) * exp(-((x + 0.5) * width) ^ 2 / 2)
            print x
        }
    }'
}

# Runs the commands on standard input through $1 (ip or tc). $2 names the modules that they load.
batch() {
    local line errors
    if ((dry_run)); then
        while read -r line; do echo "$1" "${netns[@]}" "$line"; done
    elif ! errors=$("$1" "${netns[@]}" -batch - 2>&1); then
        if [[ -n ${2:-} && $errors =~ kind\ is\ unknown|Unknown\ device\ type|not\ found|Failed\ to\ load ]]; then
            die 1 "the kernel lacks the module $2"
        fi
        die 1 "$1 failed: ${errors%%$'\n'Command failed*}"
    fi
}

# Prints the plan's commands for the time $1 whose part matches $2.
commands() {
    local part command
    while read -r part command; do
        if [[ $part =~ ^($2)$ ]]; then echo "$command"; fi
    done <<<"${planned[$1]:-}"
}

redirect() {
    echo "filter add dev $1 egress priority $OURS protocol all u32 match u32 0 0 action mirred egress redirect dev $ifb"
}

# Builds the queue on a device of our own, which also tries every module before DEVICE is touched.
build_queue() {
    local aqm=${options[aqm]:-droptail}
    [[ $aqm == droptail ]] && aqm='' || aqm=" or sch_$aqm"
    ((dry_run)) || ! ip "${netns[@]}" link show dev "$ifb" &>/dev/null || die 1 "the name $ifb, for the queue's device, is taken"
    batch ip ifb <<<"link add name $ifb txqueuelen 1000 type ifb"
    has_queue=1 undo=clear_queue
    if ((!dry_run)); then
        batch tc sch_netem <<<"qdisc add dev $ifb root netem"
        batch tc "sch_ingress, cls_u32 or act_mirred" \
            <<<"qdisc add dev $ifb clsact"$'\n'"$(redirect "$ifb")"$'\n'"qdisc delete dev $ifb clsact"
    fi
    batch tc "sch_htb$aqm${options[policer-rate]:+ or act_police}" \
        <<<"qdisc replace dev $ifb root handle $OURS: stab overhead $((-header)) linklayer ethernet htb default 1"$'\n'"$(commands "$1" queue)"
    # With an IPv6 address, the device would ask for routers through the queue.
    [[ ! -d /proc/sys/net/ipv6 ]] || batch ip <<<"link set dev $ifb addrgenmode none"
    batch ip <<<"link set dev $ifb arp off multicast off up"
}

attach_queue() {
    [[ $qdiscs == *"qdisc clsact "* ]] || batch tc <<<"qdisc add dev $device clsact"
    batch tc <<<"$(redirect "$device")"
}

# Runs a command whose failure only means that there was nothing to remove.
remove() {
    if ((dry_run)); then echo "$1" "${netns[@]}" "${@:2}"; else "$1" "${netns[@]}" "${@:2}" 2>/dev/null || true; fi
}

clear_queue() {
    remove tc filter delete dev "$device" egress priority $OURS
    if ((dry_run)) || [[ -z $(tc "${netns[@]}" filter show dev "$device" egress; tc "${netns[@]}" filter show dev "$device" ingress) ]]; then
        remove tc qdisc delete dev "$device" clsact
    fi
    remove ip link delete dev "$ifb"
}

clear_all() {
    if ((has_queue || dry_run)); then clear_queue; fi
    remove tc qdisc delete dev "$device" root handle $OURS:
}

# Reads what DEVICE is and what it has. A dry run also works for one that is elsewhere.
inspect() {
    local link
    header=14 qdiscs='' queue_qdiscs='' has_queue=0
    if ! link=$(ip "${netns[@]}" -oneline link show dev "$device" 2>&1); then
        ((dry_run)) || die 2 "no device $device${netns[1]:+ in namespace ${netns[1]}}: $link"
        return
    fi
    [[ $link == *link/ether* || $link == *link/loopback* ]] || header=0
    qdiscs=$(tc "${netns[@]}" qdisc show dev "$device")
    if queue_qdiscs=$(tc "${netns[@]}" qdisc show dev "$ifb" 2>/dev/null) && [[ $queue_qdiscs == *" $OURS: "* ]]; then has_queue=1; fi
}

check_privilege() {
    local key value
    while read -r key value; do
        if [[ $key == CapEff: ]] && ((!(16#$value >> 12 & 1))); then
            die 1 "changing $device needs CAP_NET_ADMIN: run this as root"
        fi
    done </proc/self/status
}

make_plan() {
    local key time line settings=()
    for key in "${!options[@]}"; do settings+=("NETEM_${key//-/_}=${options[$key]}"); done
    plan=$(
        unset "${!NETEM_@}"
        # shellcheck disable=SC2163 # these are assignments
        ((${#settings[@]} == 0)) || export "${settings[@]}"
        awk -v device="$device" -v ifb="$ifb" -v ours=$OURS -v header="$header" -v line_verb="$1" -v queue_verb="$2" "$PLANNER"
    ) || exit 2
    while read -r time line; do
        [[ $line == table* || -n ${planned[$time]:-} ]] || times+=("$time")
        planned[$time]+=$line$'\n'
    done <<<"$plan"
}

write_table() {
    local cut
    cut=$(commands 0 table)
    [[ -n $cut ]] || return 0
    if ((dry_run)); then
        echo "# \$TC_LIB_DIR/rfc8868.dist: quantiles of |N(0, 1)|, cut at $cut"
    else
        tables=$(mktemp -d)
        jitter_table "$cut" >"$tables/rfc8868.dist"
        export TC_LIB_DIR=$tables
    fi
}

apply() {
    local root="qdisc ([a-z_0-9]+) ([0-9a-f]+): root"
    if [[ $qdiscs =~ $root && ${BASH_REMATCH[2]} != 0 && ${BASH_REMATCH[2]} != "$OURS" ]]; then
        die 1 "$device has a ${BASH_REMATCH[1]} qdisc that is not ours; remove it first: tc qdisc delete dev $device root"
    fi
    local shaped=${options[rate]:-}${options[policer-rate]:-}
    [[ -z $shaped || $qdiscs != *"qdisc ingress "* ]] || die 1 "$device has an ingress qdisc, which leaves no room for our filter"
    if ((has_queue)) || [[ $qdiscs == *" $OURS: root"* ]]; then
        clear_all
        ((dry_run)) || inspect
    fi
    write_table
    [[ -z $shaped ]] || build_queue "${times[0]}"
    undo=clear_all
    batch tc sch_netem <<<"$(commands "${times[0]}" line)"
    [[ -z $shaped ]] || attach_queue
}

change() {
    local queue=' handle 10: ([a-z_]+) '
    [[ -z ${options[policer-rate]:-} ]] || die 2 "a policer is not changed under load: use apply"
    if ((!dry_run)); then
        ((!has_queue)) || [[ $(tc "${netns[@]}" filter show dev "$ifb") != *police* ]] || die 2 "$device has a policer, which is not changed under load: use apply"
        [[ $qdiscs == *"netem $OURS: root"* ]] || die 1 "nothing is applied to $device: use apply"
        [[ $plan == *" handle 20: "* && $qdiscs == *"netem 20: "* || $plan != *" handle 20: "* && $qdiscs != *"netem 20: "* ]] ||
            die 2 "a change to or from --jitter rbpdv would lose the packets under way: use apply"
        if ((has_queue)) && [[ $plan =~ $queue && $queue_qdiscs != *"qdisc ${BASH_REMATCH[1]} 10: "* ]]; then
            die 2 "another kind of queue would lose the packets that wait: use apply"
        fi
        [[ $queue_qdiscs != *"qdisc red "* || -z ${options[rate]:-} ]] || echo "netem.sh: the kernel's RED drops its queue when it is changed" >&2
    fi
    write_table
    if ((has_queue)) || [[ -z ${options[rate]:-} ]]; then
        batch tc <<<"$(commands "${times[0]}" 'line|queue')"
    else
        build_queue "${times[0]}"
        batch tc <<<"$(commands "${times[0]}" line)"
        attach_queue
    fi
}

# Sets `now` to the time in microseconds. Only from version 5 on can bash tell it without starting a program.
read_clock() {
    now=${EPOCHREALTIME:-$(date +%s.%6N)}
    now=${now/./}
}

# Makes the later steps of the schedules, each timed from the start so that errors do not add up.
play() {
    local began now time step wait
    read_clock
    began=$now
    for time in "${times[@]:1}"; do
        undo=clear_all
        step=$(commands "$time" 'line|queue')
        read_clock
        wait=$((began + 10#${time/./} - now))
        if ((dry_run)); then
            echo "# at ${time}s"
        elif ((wait > 0)); then
            printf -v wait '%d.%06d' $((wait / 1000000)) $((wait % 1000000))
            sleep "$wait" &
            sleeper=$!
            wait "$sleeper"
            sleeper=
        fi
        batch tc <<<"$step"
    done
}

# A router merges the packets it receives, and the queue would then hold lumps of up to 64 KB.
warn_of_offloads() {
    local other
    ((!dry_run && ${#netns[@]} == 0)) && command -v ethtool >/dev/null || return 0
    for other in $(ip -oneline link show up | awk -F '[:@] *' '!/LOOPBACK|NOARP/ { print $2 }'); do
        if [[ $other != "$device" && $(ethtool -k "$other" 2>/dev/null) == *"generic-receive-offload: on"* ]]; then
            echo "netem.sh: if the traffic comes in on $other, stop it being merged: ethtool -K $other gro off lro off" >&2
        fi
    done
}

show() {
    if ((dry_run)); then
        printf '%s\n' "class show dev $ifb" "qdisc show dev $ifb" "qdisc show dev $device" | batch tc
        return
    fi
    if [[ $qdiscs != *" $OURS: root"* ]]; then echo "$device: nothing applied"; fi
    if ((has_queue)); then
        tc "${netns[@]}" class show dev "$ifb" classid $OURS:1
        tc "${netns[@]}" -statistics qdisc show dev "$ifb" parent $OURS:1
    fi
    tc "${netns[@]}" -statistics qdisc show dev "$device"
}

finish() {
    [[ -z $sleeper ]] || kill "$sleeper" 2>/dev/null || true
    [[ -z $tables ]] || rm -rf "$tables"
    ((dry_run)) || "$undo"
}

action='' device='' dry_run=0 netns=() times=() tables='' sleeper='' undo=true
declare -A options=() planned=()
while (($#)); do
    case $1 in
        -h | --help) usage && exit ;;
        --dry-run) dry_run=1 ;;
        --*=*) set -- "$1" "${1%%=*}" "${1#*=}" "${@:2}" ;;
        --rate | --delay | --loss | --queue | --gilbert-elliott | --jitter | --jitter-std | --jitter-cut | --aqm | --ecn | \
            --duplicate | --policer-rate | --policer-burst | \
            --target | --interval | --red-min | --red-max | --red-probability | --at | --netns | --dev | --profile)
            [[ -n ${2:-} ]] || die 2 "$1 needs a value"
            case $1 in
                --netns) netns=(-n "$2") ;;
                --dev) device=$2 ;;
                --profile)
                    IFS=', ' read -ra profiles <<<"$2"
                    for profile in "${profiles[@]}"; do
                        [[ -n $profile && -n ${PROFILES[$profile]:-} ]] || die 2 "unknown profile '$profile' (see --help)"
                        options[${PROFILES[$profile]%=*}]=${PROFILES[$profile]#*=}
                    done
                    ;;
                *) options[${1#--}]=$2 ;;
            esac
            shift
            ;;
        -*) die 2 "unknown option $1 (see --help)" ;;
        *) if [[ -z $action ]]; then action=$1; elif [[ -z $device ]]; then device=$1; else die 2 "unexpected argument '$1'"; fi ;;
    esac
    shift
done
[[ $action =~ ^(apply|change|show|clear)$ ]] || die 2 "say apply, change, show or clear (see --help)"
[[ -n $device ]] || die 2 "name the device: netem.sh $action DEVICE"
[[ $device =~ ^[[:alnum:]_.-]{1,15}$ ]] || die 2 "'$device' is not the name of a device"
[[ $action =~ apply|change || ${#options[@]} == 0 ]] || die 2 "$action takes no impairments"
((dry_run)) || command -v tc >/dev/null || die 1 "tc is missing: install iproute2"

# The queue's device is named after DEVICE, within the kernel's 15 characters. Long names
# may differ in any one place (enp1s0f0np0.100, enp2s0f0np0.100), so all of one goes into a hash.
ifb=q-$device
if ((${#ifb} > 15)); then
    sum=0
    for ((i = 0; i < ${#device}; i++)); do
        printf -v code %d "'${device:i:1}"
        sum=$(((sum * 131 + code) % 0xfffffffb))
    done
    printf -v ifb 'q-%s%08x' "${device:0:5}" "$sum"
fi

inspect
# A dry run cannot tell what an absent device has, and takes it to have a queue if there is a rate.
if [[ $action == change && -z $qdiscs && -n ${options[rate]:-} ]]; then has_queue=1; fi
case $action in
    apply) make_plan add add ;;
    change) if ((has_queue)); then make_plan change change; else make_plan change add; fi ;;
esac
((dry_run)) || [[ $action == show ]] || check_privilege
trap finish EXIT
trap 'exit 1' INT TERM HUP
case $action in
    apply)
        apply
        warn_of_offloads
        play
        ;;
    change)
        change
        play
        ;;
    show) show ;;
    clear) clear_all ;;
esac
undo=true
