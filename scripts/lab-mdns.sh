#!/usr/bin/env bash
# Nodes on one bridge find each other by mDNS alone: despite a decoy interface,
# when the network comes up late, and after a change of address.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
lab_start "$@"

lab_swarm_key "$LAB_DIR/ours.key"
lab_swarm_key "$LAB_DIR/theirs.key"
node() { lab_node "$1" --swarm-key "$LAB_DIR/$2.key" --bootstrap none; }

lab_network 1

# Like a VPN, h2's decoy is listed first, has the default route and leads nowhere.
lab_host h2
ip -n h2 link add decoy0 index 2 type veth peer name decoy1 index 3
ip -n h2 addr add 172.31.0.2/24 dev decoy0
ip -n h2 link set decoy0 up
ip -n h2 link set decoy1 up
ip -n h2 route add default dev decoy0
lab_plug h2 10.77.0.2/24

lab_host h3
lab_plug h3 10.77.0.3/24

node h3 theirs
node h1 ours
node h2 ours
lab_expect 30 "two nodes find each other" lab_has_peers 1 h1 h2

lab_host h4
no_ipv6=/proc/sys/net/ipv6/conf/all/disable_ipv6
[[ ! -e $no_ipv6 ]] || lab_on h4 tee $no_ipv6 <<<1 >/dev/null
node h4 ours
lab_plug h4 10.77.0.4/24
lab_expect 30 "a node without IPv6 joins when its cable is plugged in" lab_has_peers 2 h1 h2 h4

ip -n h4 addr flush dev eth0
lab_expect 60 "the others drop it when it falls silent" lab_has_peers 1 h1 h2
ip -n h4 addr add 10.77.0.44/24 dev eth0
lab_expect 30 "it rejoins from a new address" lab_has_peers 2 h1 h2 h4

lab_expect 5 "a node of another swarm stays alone" lab_has_peers 0 h3
