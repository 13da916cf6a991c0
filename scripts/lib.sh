# shellcheck shell=bash
# Helpers for labs: scripts that run real nodes on hosts made of network
# namespaces. Source this file and call `lab_start "$@"` first.
#
# A lab needs Linux, iproute2, util-linux and curl, and either root or
# unprivileged user namespaces. $KADCACHE names a binary to use in place of a
# fresh build.

set -euo pipefail

LAB_REPO=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
declare -A LAB_PID=() # what lab_spawn started, by name

lab_fail() {
	echo "FAIL: $*" >&2
	exit 1
}

# lab_start "$@": builds the binary and the tools of scripts/lab ($LAB_TOOL),
# then runs the calling script again inside new network and mount namespaces,
# so that no packet reaches a real network.
# Sets $KADCACHE and $LAB_DIR, a scratch folder that is removed at the end.
lab_start() {
	# exec keeps the process ID, so a lab that another lab calls is not fooled.
	if [[ ${LAB_INSIDE:-} == "$$" ]]; then
		trap lab_cleanup EXIT
		trap 'exit 130' INT TERM
		# `ip netns` keeps its names under /run; these are the lab's alone.
		mount -t tmpfs lab /run
		ip link set lo up
		return
	fi
	local tool flags=(--net --mount)
	for tool in ip unshare curl; do
		command -v "$tool" >/dev/null || lab_fail "$tool is missing; install iproute2, util-linux and curl"
	done
	((EUID == 0)) || flags+=(--map-root-user)
	unshare "${flags[@]}" true || lab_fail "cannot make network namespaces; run this as root"
	LAB_DIR=$(mktemp -d)
	trap 'rm -rf "$LAB_DIR"' EXIT
	if [[ -z ${KADCACHE:-} ]]; then
		KADCACHE=$LAB_DIR/kadcache
		go build -C "$LAB_REPO" -o "$KADCACHE" ./cmd/kadcache
	fi
	LAB_TOOL=$LAB_DIR/lab
	go build -C "$LAB_REPO" -o "$LAB_TOOL" ./scripts/lab
	KADCACHE=$(command -v "$KADCACHE") || lab_fail "\$KADCACHE is not a program; unset it to build one"
	KADCACHE=$(realpath "$KADCACHE")
	export KADCACHE LAB_TOOL LAB_DIR LAB_INSIDE=$$
	exec unshare "${flags[@]}" "$BASH" "$0" "$@"
}

# Ends what the lab started and, after a failure, shows the end of each log.
lab_cleanup() {
	local status=$? name log
	for name in "${!LAB_PID[@]}"; do
		lab_stop "$name" KILL
	done
	for log in "$LAB_DIR"/*.log; do
		if ((status != 0)) && [[ -s $log ]]; then
			echo "--- ${log##*/}" >&2
			tail -n 20 "$log" >&2
		fi
	done
	rm -rf "$LAB_DIR"
}

# lab_network N: makes the bridge br0 and the hosts h1 to hN on it.
lab_network() {
	local i
	ip link add br0 type bridge mcast_snooping 0
	ip link set br0 up
	for ((i = 1; i <= $1; i++)); do
		lab_host "h$i"
		lab_plug "h$i" "10.77.0.$i/24"
	done
}

# lab_host HOST: makes a host that has only loopback.
lab_host() {
	ip netns add "$1"
	ip -n "$1" link set lo up
}

# lab_plug HOST CIDR: gives HOST an eth0 on br0. The bridge's end is named HOST.
lab_plug() {
	ip link add "$1" type veth peer name eth0 netns "$1"
	ip link set "$1" master br0 up
	ip -n "$1" addr add "$2" dev eth0
	ip -n "$1" link set eth0 up
}

# lab_on HOST COMMAND...
lab_on() { ip netns exec "$@"; }

# lab_spawn NAME HOST COMMAND...: runs COMMAND in the background, with its
# output in $LAB_DIR/NAME.log and its process ID in LAB_PID[NAME].
lab_spawn() {
	local name=$1
	shift
	ip netns exec "$@" </dev/null >>"$LAB_DIR/$name.log" 2>&1 &
	LAB_PID[$name]=$!
}

# lab_stop NAME [SIGNAL]: ends what lab_spawn started, and waits for it.
lab_stop() {
	local pid=${LAB_PID[$1]}
	unset "LAB_PID[$1]"
	{
		kill -"${2:-TERM}" "$pid" && kill -CONT "$pid"
		wait "$pid"
	} 2>/dev/null || true
}

# lab_swarm_key FILE: writes a new swarm key.
lab_swarm_key() {
	printf '/key/swarm/psk/1.0.0/\n/base16/\n%s\n' "$(od -An -v -N32 -tx1 /dev/urandom | tr -d ' \n')" >"$1"
}

# lab_node HOST [FLAG...]: starts a node, named after its host, and waits until
# it answers. Its data directory outlasts lab_stop.
lab_node() {
	local host=$1
	shift
	lab_spawn "$host" "$host" "$KADCACHE" run --data-dir "$LAB_DIR/$host" "$@"
	lab_wait 30 "$host answers" lab_status "$host" peers
}

# lab_status HOST FIELD: prints a number from the node's /api/status.
lab_status() {
	lab_on "$1" curl -fs --noproxy '*' --max-time 2 http://127.0.0.1:3128/api/status |
		grep -oE "\"$2\": *[0-9]+" | sed -n '1s/.*[: ]//p'
}

# lab_has_peers N HOST...: succeeds if each HOST has exactly N peers.
lab_has_peers() {
	local want=$1 host
	shift
	for host; do
		[[ $(lab_status "$host" peers) == "$want" ]] || return 1
	done
}

# lab_wait SECONDS WHAT COMMAND...: repeats COMMAND until it succeeds, or fails
# the lab. Leaves the time that it took in $LAB_WAITED.
lab_wait() {
	local limit=$1 what=$2 start=${EPOCHREALTIME/[.,]/} tenths
	shift 2
	until "$@" >/dev/null; do
		((${EPOCHREALTIME/[.,]/} - start < limit * 1000000)) || lab_fail "not within $limit s: $what"
		sleep 0.1
	done
	tenths=$(((${EPOCHREALTIME/[.,]/} - start) / 100000))
	LAB_WAITED="$((tenths / 10)).$((tenths % 10)) s"
}

# lab_expect SECONDS WHAT COMMAND...: lab_wait that reports its success.
lab_expect() {
	lab_wait "$@"
	echo "ok: $2 ($LAB_WAITED)"
}
