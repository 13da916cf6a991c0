#!/usr/bin/env bash
# The public network in miniature. Nodes that know only a stock kad-dht node meet
# and share an object; a node behind a NAT fetches from a reachable one; and the
# lab reports whether two nodes behind NATs connect. Needs nftables.
#
# libp2p treats private addresses differently, so the lab's closed network
# borrows a public range. Nothing can leave it.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
lab_start "$@"

size=6000000
origin=http://11.77.0.200:8000
lab_network 0
attach() { lab_host "$1" && lab_plug "$1" "11.77.0.$2/24"; }
attach meet 100
attach web 200
lab_spawn origin web "$LAB_TOOL" origin -listen 11.77.0.200:8000 -rate 1e6
lab_spawn meet meet "$LAB_TOOL" stock /ip4/11.77.0.100/tcp/4001
lab_wait 30 "the stock node listens" grep -q /p2p/ "$LAB_DIR/meet.log"
public=(--public --bootstrap "$(grep /p2p/ "$LAB_DIR/meet.log")" --log debug)

# behind_nat N: makes the host nN behind the router rN, which lets in only replies.
behind_nat() {
	attach "r$1" $((10 + $1))
	lab_host "n$1"
	ip -n "r$1" link add lan type veth peer name eth0 netns "n$1"
	ip -n "r$1" addr add "192.168.$1.1/24" dev lan
	ip -n "r$1" link set lan up
	ip -n "n$1" addr add "192.168.$1.2/24" dev eth0
	ip -n "n$1" link set eth0 up
	ip -n "n$1" route add default via "192.168.$1.1"
	lab_on "r$1" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
	lab_on "r$1" nft -f - <<-RULES
		table ip router {
			chain out { type nat hook postrouting priority 100; oifname "eth0" masquerade; }
			chain in { type filter hook input priority 0; iifname "eth0" ct state new drop; }
		}
	RULES
}

has_peers() { (($(lab_status "$2" peers) >= $1)); }

# shares FROM TO: a new file is fetched through FROM, and then mostly comes to TO from there.
shares() {
	local url=$origin/digest/$RANDOM$RANDOM/$size before
	before=$(lab_status "$2" peer_bytes_received)
	lab_on "$1" "$LAB_TOOL" get "$url" || lab_fail "$1 did not get the file"
	sleep 2 # for the provider record
	lab_on "$2" "$LAB_TOOL" get "$url" || lab_fail "$2 did not get the file"
	(($(lab_status "$2" peer_bytes_received) - before >= size))
}

# A node believes what others say of its address once four agree.
for i in 1 2 3 4; do
	attach "p$i" "$i"
	lab_node "p$i" "${public[@]}" --reachable
done
for i in 1 2; do
	behind_nat "$i"
	lab_node "n$i" "${public[@]}"
done
for host in p1 p2 p3 p4 n1 n2; do
	lab_expect 60 "$host meets the reachable nodes through the stock node" has_peers 3 "$host"
done
lab_expect 90 "two reachable nodes share a file" shares p1 p2
lab_expect 90 "a node behind a NAT fetches from a reachable one" shares p3 n1

for _ in 1 2 3 4 5; do
	if shares n1 n2 >/dev/null; then
		echo "report: two nodes behind NATs connect directly and share a file"
		exit 0
	fi
done
echo "report: two nodes behind NATs did not connect; the origin served"
