#!/usr/bin/env bash
# Runs the fuzz targets of fuzz/, each from a corpus that starts with fuzz/seeds and the project's own files.
#
# Usage: scripts/fuzz.sh [SECONDS [TARGET]...]      (default: 180 s of each; 0 only lays out the corpora)
# Needs `cargo install cargo-fuzz` and a C++ compiler. RTPBED_TEST_DATA adds public logs, captures and traces.
# Corpora and failing inputs are kept in target/fuzz.
set -euo pipefail
cd "$(dirname "$0")/.."

seconds=${1:-180}
targets=("${@:2}")
((${#targets[@]})) || mapfile -t targets < <(cargo fuzz list)
work=$PWD/target/fuzz
stored=tests/stored/format-1
data=${RTPBED_TEST_DATA:-}

# Adds standard input to the corpus $1, under the name $2.
add() {
    mkdir -p "$work/corpus/$1"
    cat >"$work/corpus/$1/${2//\//-}"
}

# Adds the start of each file to the corpus $1.
add_files() {
    local file
    for file in "${@:2}"; do
        [[ ! -f $file ]] || head -c 6000 "$file" | add "$1" "$file"
    done
}

# What parts two files of one input.
divide() {
    printf '\n==\n'
}

for folder in fuzz/seeds/*; do
    add_files "${folder##*/}" "$folder"/*
done
add_files scenario testbed/scenarios/*.toml examples/*/*.toml "$stored.toml"
add_files packet_file ${data:+"$data"/pcap/*.pcap* "$data"/field/*.pcap "$data"/field/*.rtpdump "$data"/field/*.csv "$data"/rtplogs/*/*}
for flow in audio video; do
    { cat "$stored/flows/$flow/sent.log" && divide && cat "$stored/flows/$flow/received.log"; } | add packet_file $flow
done
for file in sender/ladder/*400.txt sender/ladder/quantizer/*Q9.txt ${data:+"$data"/evalvid/*.st "$data"/mahimahi/*.up}; do
    { printf %s "${file##*/}" && divide && head -n 330 "$file"; } | add traces "$file"
done
{
    printf _96p_100.txt && divide && printf '0 I 0 0 5\n1 P 0 0 5\n2 I 0 0 5' && divide
    printf '{"codec":"h264","height":96,"fps":30}' && divide && printf '\0\0\1%b\200' '\145' '\101' '\145'
} | add traces bitstream
# Ethernet, IPv4, UDP and RTP, twice in sequence.
for sequence in 1 2; do
    printf '%12s\10\0\105\2\0\66\0\0\0\0\100\21%10s\23\214\23\214\0\42\0\0\200\140\0%b%22s' '' '' "\\0$sequence" '' && divide
done | add frame rtp
while read -r name; do
    { echo "$name" && cat "$stored/$name"; } | add run_folder "$name"
done < <(find "$stored" -type f ! -name summary.json ! -name junit.xml -printf '%P\n')

# Without sanitizers the fuzzer cannot see which words are looked for, so it is given those of the manual.
mkdir -p "$work/failures"
# shellcheck disable=SC2016
grep -ohE '`[-a-zA-Z0-9_.%@ ,]{1,40}`' docs/*.md | tr '`' '"' | sort -u >"$work/words"
((seconds > 0)) || exit 0

scratch=$(mktemp -d -p "$work")
trap 'rm -rf "$scratch"' EXIT
failed=()
for target in "${targets[@]}"; do
    mkdir -p "$work/corpus/$target"
    # Sanitizers need a nightly compiler, and none of this code is unsafe. Overflow and assertions are checked.
    CARGO_PROFILE_RELEASE_LTO=off RAYON_NUM_THREADS=1 TMPDIR=$scratch \
        cargo fuzz run --sanitizer none --debug-assertions --codegen-units 16 --target-dir "$work" \
        "$target" "$work/corpus/$target" -- -max_total_time="$seconds" -timeout=20 -len_control=0 -dict="$work/words" \
        -verbosity=0 -print_final_stats=1 -artifact_prefix="$work/failures/$target-" || failed+=("$target")
done
((${#failed[@]} == 0)) || {
    echo "failed: ${failed[*]}; see $work/failures" >&2
    exit 1
}
