#!/usr/bin/env bash
# Runs a suite and a search as Slurm arrays, as the manual tells, and compares them with local ones.
#
# Usage: scripts/test-slurm.sh [RTPBED]      (default: target/release/rtpbed)
# Needs root, and Debian's slurmctld, slurmd and slurm-client. The one node is in namespaces of its own with only loopback.
set -euo pipefail
export PATH=$PATH:/usr/sbin:/sbin

if [[ ${1:-} != --inside ]]; then
    rtpbed=$(realpath "${1:-$(dirname "$0")/../target/release/rtpbed}")
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    mkdir "$work/bin" && ln -s "$rtpbed" "$work/bin/rtpbed"
    # The daemons end with the PID namespace.
    timeout 600 unshare --net --uts --ipc --pid --fork --kill-child --mount-proc "$(realpath "$0")" --inside "$work"
    exit
fi

cd "$2"
export PATH=$PWD/bin:$PATH SLURM_CONF=$PWD/slurm.conf
hostname node
ip link set lo up
# glibc resolves no IPv4 address for Slurm unless the host has one besides 127.0.0.1.
ip address add 127.0.0.2/8 dev lo
mkdir state spool
cat >slurm.conf <<END
ClusterName=test
SlurmctldHost=node(127.0.0.1)
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
MailProg=/bin/true
NodeName=node NodeAddr=127.0.0.1 CPUs=$(nproc)
PartitionName=all Nodes=node Default=YES
END
slurmctld -D &>slurmctld.log &
slurmd -D &>slurmd.log &
trap 'tail -n 20 ./*.log ./*.out' ERR
srun --immediate=60 true

suite=(rtpbed suite rfc8867-5.1 rfc8867-5.2 --link sim --repeat 2 --controller "nada,slow=nada:kappa=0.3")
"${suite[@]}" --out cluster --list >cells.txt
# shellcheck disable=SC2016
sbatch --wait --array="1-$(wc -l <cells.txt)" --wrap 'sed -n "${SLURM_ARRAY_TASK_ID}p" cells.txt | sh'
rtpbed suite --collect cluster
"${suite[@]}" --out local >/dev/null
cmp cluster/results.csv local/results.csv

search="rtpbed search --controller nada --against gcc --evaluations 200 --findings 1"
sbatch --wait --array=1-2 --cpus-per-task=1 \
    --wrap "$search --seed \$SLURM_ARRAY_TASK_ID --jobs \$SLURM_CPUS_PER_TASK --out parts/\$SLURM_ARRAY_TASK_ID"
rtpbed search --collect parts --findings 1 --out all
$search --seed 2 --out alone >/dev/null
cmp parts/2/worst.toml alone/worst.toml
test -s all/worst.toml
echo "Slurm gave the results of one machine."
