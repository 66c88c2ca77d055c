#!/bin/sh
# hosts.sh MPIEXEC COMMAND...: runs COMMAND on three hosts, which are network namespaces on a bridge.
# Run it inside new network and mount namespaces, so that nothing of it is seen outside.
set -eu

if [ -n "${HOSTS_READY:-}" ]; then  # called back by the launcher, in place of ssh
    while [ "${1#-}" != "$1" ]; do shift; done
    host=host${1##*.}
    shift
    # With a name and shared memory of its own, a host can reach the others only by its link.
    exec ip netns exec "$host" unshare --uts --ipc --mount \
        sh -c "hostname $host && mount -t tmpfs tmpfs /dev/shm && exec $*"
fi

mount -t tmpfs tmpfs /run
ip link set lo up
ip link add bridge0 type bridge
ip address add 10.77.0.254/24 dev bridge0
ip link set bridge0 up
for n in 1 2 3; do
    ip netns add "host$n"
    ip link add "port$n" type veth peer name eth0 netns "host$n"
    ip link set "port$n" master bridge0 up
    ip -n "host$n" address add "10.77.0.$n/24" dev eth0
    ip -n "host$n" link set eth0 up
    ip -n "host$n" link set lo up
done

cp "$0" /run/enter-host  # the launcher cannot take a path with a space here
mpiexec=$1
shift
HOSTS_READY=1 UCX_TLS=tcp,self FI_PROVIDER=tcp "$mpiexec" -launcher ssh \
    -launcher-exec /run/enter-host -localhost 10.77.0.254 \
    -hosts 10.77.0.1,10.77.0.2,10.77.0.3 -n 3 "$@"
for n in 1 2 3; do
    echo "sent by host$n: $(ip netns exec "host$n" cat /sys/class/net/eth0/statistics/tx_bytes)"
done
