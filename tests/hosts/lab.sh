#!/usr/bin/env bash
# Runs the bash commands $1 on the sender of three namespaces that each have an sshd, and leaves nothing behind.
#
# The current folder gets the keys and `ssh_config`, which names sender4, sender6, receiver4, receiver6 and router.
# The hosts' temporary folder is ./tmp. LAB_SHELL is their login shell (sh).
set -euo pipefail
export PATH=$PATH:/usr/sbin:/sbin
REPOSITORY=$(cd "$(dirname "$0")/../.." && pwd)
export REPOSITORY

if [[ -z ${LAB_USER:-} ]]; then
    export LAB_USER=$EUID LAB_GROUP=${GROUPS[0]} LAB_NAME
    LAB_NAME=$(id -un)
    ((EUID == 0)) || as_root=-Ur
    exec unshare ${as_root:+"$as_root"} --net --mount --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi

mount -t tmpfs run /run
mkdir -m 755 /run/sshd tmp
# An sshd that was unpacked and not installed has no account to drop its privileges to.
printf '%s\n' "$LAB_NAME:x:$LAB_USER:$LAB_GROUP::$PWD:$(command -v "${LAB_SHELL:-sh}")" \
    'sshd:x:65533:65533::/run/sshd:/bin/false' >passwd
((LAB_USER == 0)) || echo 'root:x:0:0::/:/bin/false' >>passwd
mount --bind passwd /etc/passwd
"$REPOSITORY/netem/netns.sh" up
ip -n rtpbed-router address add 198.18.255.1 dev lo
ip -n rtpbed-router route add 198.18.0.1 via 169.254.0.1 dev to-sender onlink
ip -n rtpbed-sender route add 198.18.255.1 via 169.254.0.1 dev eth0 onlink

ssh-keygen -q -t ed25519 -N '' -f key
echo "lab $(<key.pub)" >known_hosts
printf 'Host %s\n  HostName %s\n' sender4 198.18.0.1 sender6 fd88:68:18::1 receiver4 198.19.0.1 receiver6 fd88:68:19::1 \
    router 198.18.255.1 >ssh_config
printf '%s\n' 'Host *' "User $LAB_NAME" 'Port 2222' "IdentityFile $PWD/key" 'IdentitiesOnly yes' 'IdentityAgent none' \
    'HostKeyAlias lab' "UserKnownHostsFile $PWD/known_hosts" 'KexAlgorithms curve25519-sha256' >>ssh_config
printf '%s\n' 'Port 2222' "HostKey $PWD/key" "AuthorizedKeysFile $PWD/key.pub" 'StrictModes no' 'PidFile none' \
    'PasswordAuthentication no' 'KbdInteractiveAuthentication no' 'PermitUserRC no' "SetEnv TMPDIR=$PWD/tmp HOME=$PWD" >sshd_config
# From OpenSSH 9.8 on it has helpers, which it would look for where they are installed.
sshd=$(realpath "$(command -v sshd)")
for helper in Session Auth; do
    path=${sshd%/*}/../lib/openssh/sshd-${helper,}
    [[ ! -x $path ]] || echo "Sshd${helper}Path $path" >>sshd_config
done

# An sshd that is root only in a user namespace cannot change user, so there it runs as the one that it lets in.
as_user=()
((LAB_USER == 0)) || as_user=(unshare --map-user="$LAB_USER" --map-group="$LAB_GROUP")
for host in sender receiver router; do
    ip netns exec "rtpbed-$host" "${as_user[@]}" "$sshd" -f "$PWD/sshd_config" -E "$PWD/sshd.log"
    for _ in {1..200}; do
        [[ -z $(ip netns exec "rtpbed-$host" ss -Htln) ]] || break
        sleep 0.05
    done
done

two_hosts() {
    "$REPOSITORY/scripts/two-hosts.sh" -F ssh_config --binary "$RTPBED" "$@"
}

# Waits up to a minute for a command to succeed.
eventually() {
    for _ in {1..600}; do
        ! "$@" || return 0
        sleep 0.1
    done
    echo "waited in vain for: $*" >&2
    return 1
}

is_sending() {
    [[ -n $(find tmp -name sent.log -size +0) ]]
}

is_listening() {
    [[ -n $(ip netns exec rtpbed-receiver ss -Huln) ]]
}

is_clean() {
    [[ -z $(ls -A tmp) ]] && ! grep -qsx rtpbed /proc/[0-9]*/comm && ! tc -n rtpbed-router qdisc | grep -q 8868:
}

export -f two_hosts eventually is_sending is_listening is_clean
ip netns exec rtpbed-sender bash -euc "$1"
