#!/usr/bin/env bash
# Measures what the public network adds to the first byte of a miss when the
# peers are 100 ms away, against a node run with --no-p2p. The files have digests
# and the node trusts a signer, so every search that can run does. Needs Debian's
# vde-switch and vde-wirefilter, which delay a link on any kernel.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
lab_start "$@"

lab_network 0
for i in 1 2 3 4; do
	lab_host "p$i"
	lab_plug "p$i" "11.77.0.$i/24" # see lab-public.sh for the range
done

# p4 reaches the others through a filter that holds each packet for 50 ms.
ip link add far type bridge
for tap in tapA tapB; do ip tuntap add "$tap" mode tap; done
ip link set p4 master far
ip link set tapA master far up
ip link set tapB master br0 up
ip link set far up
mkfifo "$LAB_DIR/console"
exec 9<>"$LAB_DIR/console" # both programs end when their input does
vde_switch --hub --tap tapA --sock "$LAB_DIR/vde" <&9 >"$LAB_DIR/switch.log" 2>&1 &
LAB_PID["switch"]=$!
lab_wait 10 "the switch is up" test -S "$LAB_DIR/vde/ctl"
wirefilter -v "$LAB_DIR/vde:tap://tapB" -d 50 <&9 >"$LAB_DIR/filter.log" 2>&1 &
LAB_PID["filter"]=$!

lab_node p1 --public --reachable --bootstrap none
first=$(lab_on p1 curl -s http://127.0.0.1:3128/api/status | grep -oE '/ip4/11[^"]*/tcp/[^"]*' | head -n 1)
for host in p2 p3 p4; do
	lab_node "$host" --public --reachable --bootstrap "$first" --trust "${first##*/}"
done
lab_expect 60 "the far node has met the others" lab_has_peers 3 p4
lab_spawn origin p4 "$LAB_TOOL" origin -listen 11.77.0.4:8000
lab_spawn alone p4 "$KADCACHE" run --data-dir "$LAB_DIR/alone" --no-p2p --listen 127.0.0.1:3129
lab_spawn echo p1 "$LAB_TOOL" origin -listen 11.77.0.1:8000
lab_wait 30 "the lone node answers" lab_on p4 curl -fs http://127.0.0.1:3129/api/status
lab_on p4 curl -s --noproxy '*' -w 'a round trip to a peer takes %{time_connect} s\n' http://11.77.0.1:8000/0

asked=$(lab_status p1 peer_requests)
lab_on p4 "$LAB_TOOL" first-byte http://11.77.0.4:8000 127.0.0.1:3128 127.0.0.1:3129 || lab_fail "more than 5 ms later"
echo "meanwhile one peer got $(($(lab_status p1 peer_requests) - asked)) requests"
