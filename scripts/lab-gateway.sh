#!/usr/bin/env bash
# A node with no route to the origin browses HTTP and HTTPS through gateways,
# and carries on when one is frozen or killed. Also needs openssl.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
lab_start "$@"

# h1 is the inner node. The gateways h2 and h3 each have a second link, to the host "site".
lab_network 3
lab_host site
ip -n site addr add 10.88.0.1/32 dev lo
for i in 2 3; do
	ip link add "to$i" netns site type veth peer name eth1 netns "h$i"
	ip -n site addr add "10.88.$i.1/24" dev "to$i"
	ip -n "h$i" addr add "10.88.$i.2/24" dev eth1
	ip -n site link set "to$i" up
	ip -n "h$i" link set eth1 up
	ip -n "h$i" route add 10.88.0.1 via "10.88.$i.1"
done

cd "$LAB_DIR"
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -keyout site.key -out site.pem \
	-subj /CN=site.test -addext subjectAltName=DNS:site.test 2>/dev/null
echo "over TLS" >page.txt
lab_spawn http site "$LAB_TOOL" origin -listen :80 -rate 10e6
lab_spawn https site openssl s_server -quiet -accept 443 -key site.key -cert site.pem -WWW
lab_wait 30 "the origin answers" lab_on h2 curl -fs --noproxy '*' http://10.88.0.1/up/1
lab_wait 30 "it answers over TLS" lab_on h2 curl -fsk --noproxy '*' https://10.88.0.1/page.txt

lab_swarm_key swarm.key
node() { lab_node "$1" --swarm-key swarm.key --no-mdns "${@:2}"; }
gateway() { node "$1" --bootstrap 10.77.0.1:4128 --gateway --gateway-allow 10.88.0.1 --resolve site.test=10.88.0.1 --resolve inner.test="10.88.${1#h}.1"; }
browse() { lab_on h1 curl -sS --max-time 20 --noproxy '' --proxy 127.0.0.1:3128 --cacert site.pem "$@"; }
answers() { [[ $(browse -i "$1") == *"$2"*"$3"* ]]; }
check() {
	"${@:2}" >/dev/null || lab_fail "$1"
	echo "ok: $1"
}
browses() {
	lab_on h1 "$LAB_TOOL" get "http://site.test/$RANDOM$RANDOM/600000" && [[ $(browse https://site.test/page.txt) == "over TLS" ]]
}
has_no_route() { ! ip -n h1 route get 10.88.0.1 2>/dev/null; }
# Leaves in $busy and $idle the gateway that carries a download and the other.
find_busy() {
	for busy in h2 h3; do
		idle=h$((5 - ${busy#h}))
		[[ $(lab_status "$busy" transfers) == 0 ]] || return 0
	done
	return 1
}

node h1 --bootstrap none --no-origin
check "the inner node has no route to the origin" has_no_route
check "with no gateway its client gets a 503 that says so" answers http://site.test/a/1 503 "no gateway is alive"

gateway h2
gateway h3
lab_wait 30 "the nodes know each other" lab_has_peers 2 h1 h2 h3
lab_expect 10 "it browses HTTP and HTTPS through a gateway" browses
check "a name that leads to an unlisted private address is refused" answers http://inner.test/a/1 403 --gateway-allow

kill -STOP "${LAB_PID[h2]}"
check "it browses while one gateway is frozen" browses
kill -CONT "${LAB_PID[h2]}"

lab_on h1 "$LAB_TOOL" get http://site.test/large/50000000 >download.log 2>&1 &
download=$!
lab_wait 10 "the download has begun" find_busy
lab_stop "$busy" KILL
check "a download arrives whole though its gateway is killed" wait "$download"
check "it browses through the other gateway" browses

lab_stop "$idle" KILL
check "with both gone its client gets the 503 again" answers http://site.test/b/1 503 "no gateway is alive"
