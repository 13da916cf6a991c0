#!/usr/bin/env bash
# Measures an idle node with default flags, in a network namespace with one LAN
# interface, and fails if it peaks at 60 MiB or uses 0.5% of a core.
#
#   scripts/bench-idle.sh [SECONDS [PEERS]]    default: 180 s, alone

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
lab_start "$@"
seconds=${1:-180} peers=${2:-0}

lab_network $((peers + 1))
lab_node h1
for ((i = 2; i <= peers + 1; i++)); do
	lab_node "h$i" --swarm-key "$LAB_DIR/h1/swarm.key"
done
lab_wait 90 "the peers are connected" lab_has_peers "$peers" h1
pid=${LAB_PID[h1]}

# The clock ticks of /proc/PID/stat are too coarse for so little work.
nanoseconds() { cat "/proc/$pid/task"/*/schedstat | awk '{ sum += $1 } END { printf "%.0f", sum }'; }

sleep 10
before=$(nanoseconds)
sleep "$seconds"
awk -v used=$(($(nanoseconds) - before)) -v seconds="$seconds" '
	{ mib[$1] = $2 / 1024 }
	END {
		cpu = used / 1e7 / seconds
		printf "peak %.1f MiB (now %.1f of data, %.1f of program), %.2f%% of a core\n", mib["VmHWM:"], mib["RssAnon:"], mib["RssFile:"], cpu
		exit !(mib["VmHWM:"] < 60 && cpu < 0.5)
	}' "/proc/$pid/status" || lab_fail "an idle node must stay under 60 MiB and 0.5% of a core"
