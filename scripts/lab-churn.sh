#!/usr/bin/env bash
# Twenty nodes under steady requests, with kills, restarts, packet loss and a
# partition that heals. No byte may be wrong, no request on a live node may fail,
# and goroutines and descriptors may not grow. Needs nftables; takes about four
# minutes. NODES and ROUNDS change its size.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
lab_start "$@"

nodes=${NODES:-20} rounds=${ROUNDS:-2}
origin=http://10.77.0.200:8000
mapfile -t hosts < <(seq -f 'h%g' "$nodes")
lab_network "$nodes"
lab_host web
lab_plug web 10.77.0.200/24
lab_spawn origin web "$LAB_TOOL" origin -listen 10.77.0.200:8000 -rate 20e6
lab_swarm_key "$LAB_DIR/swarm.key"

boot() { lab_node "$1" --swarm-key "$LAB_DIR/swarm.key" --mem-size 16MiB --disk-size 64MiB; }
load() { lab_spawn "load-$1" "$1" "$LAB_TOOL" load "$origin"; }

# Faults hit only the traffic between nodes: the origin stays up for all.
fault() { lab_on "$1" nft "add table ip fault; add chain ip fault in { type filter hook input priority 0; }; add rule ip fault in ip saddr 10.77.0.1-10.77.0.199 $2 drop"; }
mend() { for host in "${hosts[@]}"; do lab_on "$host" nft flush ruleset; done; }

# Prints the swarm's goroutines and descriptors at rest.
usage() {
	local host goroutines=0 files=()
	for host in "${hosts[@]}"; do
		goroutines=$((goroutines + $(lab_status "$host" goroutines)))
		files+=("/proc/${LAB_PID[$host]}/fd/"*)
	done
	echo "$goroutines ${#files[@]}"
}

rest() {
	for host in "${hosts[@]}"; do lab_stop "load-$host"; done
	lab_expect 90 "all $nodes nodes know each other" lab_has_peers $((nodes - 1)) "${hosts[@]}"
}

for host in "${hosts[@]}"; do boot "$host"; done
for host in "${hosts[@]}"; do load "$host"; done
sleep 10
rest
sleep 3
read -r goroutines descriptors <<<"$(usage)"

for host in "${hosts[@]}"; do load "$host"; done
for ((round = 1; round <= rounds; round++)); do
	echo "round $round: kills and restarts, 5% loss, a partition"
	for _ in 1 2 3 4; do
		host=h$((RANDOM % nodes + 1))
		lab_stop "load-$host" # its own client is not on a live node
		lab_stop "$host" KILL
		sleep 2
		boot "$host"
		load "$host"
	done
	for host in "${hosts[@]}"; do fault "$host" 'numgen random mod 100 < 5'; done
	sleep 12
	mend
	for host in "${hosts[@]:0:nodes/2}"; do fault "$host" "ip saddr > 10.77.0.$((nodes / 2))"; done
	sleep 20
	mend
	sleep 5
done
rest

# Idle streams and connections to the origin are kept for up to a minute.
settled() {
	read -r goroutines_after descriptors_after <<<"$(usage)"
	((goroutines_after <= goroutines && descriptors_after <= descriptors))
}
lab_wait 90 "goroutines and descriptors are back at $goroutines and $descriptors" settled
echo "ok: goroutines $goroutines -> $goroutines_after, descriptors $descriptors -> $descriptors_after"
read -r requests hits failed wrong < <(awk '$1 == "requests" { r += $2; h += $4; f += $6; w += $8 } END { print r, h, f, w }' "$LAB_DIR"/load-*.log)
echo "$requests requests, $hits hits, $failed failed, $wrong wrong"
((requests > 0 && failed == 0 && wrong == 0)) || lab_fail "requests failed or were answered wrongly"
