#!/usr/bin/env bash
# Runs the fuzz targets of fuzz/, each from a corpus that starts with the project's own files.
#
# Usage: scripts/fuzz.sh [SECONDS [TARGET]...]      (default: 180 s of each)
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

# Adds the start of each file to the corpus $1.
seed() {
    local file
    for file in "${@:2}"; do
        [[ ! -f $file ]] || head -c 6000 "$file" >"$work/corpus/$1/${file//\//-}"
    done
}

mkdir -p "$work"/corpus/{answer,packet_file,run_folder,scenario,traces} "$work/failures" "$work/tmp"
echo '{"protocol":1,"target_bps":3e5,"pacing_bps":4e5,"window_bytes":9000,"state":{"a":1}}' >"$work/corpus/answer/line"
printf '0 1mbit\n2 500kbit\n' >"$work/corpus/packet_file/capacity"
printf '0\n1\n1\n' >"$work/corpus/traces/link"
seed scenario scenarios/*.toml examples/*.toml
seed packet_file "$stored"/flows/*/*.log ${data:+"$data"/pcap/*.pcap* "$data"/rtplogs/*/*}
seed traces sender/ladder/*400.txt ${data:+"$data"/evalvid/* "$data"/mahimahi/*}
while read -r name; do
    { echo "$name" && cat "$stored/$name"; } >"$work/corpus/run_folder/${name//\//-}"
done < <(find "$stored" -type f ! -name summary.json -printf '%P\n')

failed=()
for target in "${targets[@]}"; do
    mkdir -p "$work/corpus/$target"
    # Sanitizers need a nightly compiler, and none of this code is unsafe. Overflow and assertions are checked.
    TMPDIR=$work/tmp cargo fuzz run --sanitizer none --debug-assertions --codegen-units 16 --target-dir "$work" \
        "$target" "$work/corpus/$target" -- -max_total_time="$seconds" -timeout=20 -verbosity=0 -print_final_stats=1 \
        -artifact_prefix="$work/failures/$target-" || failed+=("$target")
done
rm -rf "$work/tmp"
((${#failed[@]} == 0)) || {
    echo "failed: ${failed[*]}; see $work/failures" >&2
    exit 1
}
