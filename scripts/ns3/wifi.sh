#!/bin/bash
# Runs the ns-3 reference for the Wi-Fi model, and builds it first if need be. Needs g++ and Debian's libns3-dev.
#
#   scripts/ns3/wifi.sh --up=16 --down=0 --mbps=30      (--help lists the options)
set -euo pipefail

source=$(dirname "$0")/wifi.cc
program=${XDG_CACHE_HOME:-$HOME/.cache}/rtpbed/ns3-wifi
if [[ ! $program -nt $source ]]; then
    mkdir -p "$(dirname "$program")"
    g++ -std=c++17 -O1 -o "$program" "$source" \
        -lns3-{applications,core,internet,mobility,network,traffic-control,wifi}
fi
exec "$program" "$@"
