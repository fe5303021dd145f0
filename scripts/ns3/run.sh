#!/bin/bash
# Runs one of the ns-3 programs beside it, and builds it first if need be. Needs g++ and Debian's libns3-dev.
#
#   scripts/ns3/run.sh wifi --up=16 --down=0 --mbps=30      (--help after the name lists the options)
#   scripts/ns3/run.sh link --packets=100000
set -euo pipefail

source=$(dirname "$0")/${1:-}.cc
if [[ ! -f $source ]]; then
    echo "usage: $0 link|wifi [OPTION]..." >&2
    exit 2
fi
program=${XDG_CACHE_HOME:-$HOME/.cache}/rtpbed/ns3-$1
if [[ ! $program -nt $source ]]; then
    mkdir -p "$(dirname "$program")"
    g++ -std=c++17 -O2 -o "$program" "$source" \
        -lns3-{applications,core,internet,mobility,network,point-to-point,traffic-control,wifi}
fi
exec "$program" "${@:2}"
