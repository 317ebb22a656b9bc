# Runs "$1 -m mxl_torch ..." on two nodes, each in a network namespace of its own, joined by a
# virtual cable. Start it under `unshare --map-root-user --net`, which makes the first namespace.
set -eu
python=$1
shift
unshare --net sleep 300 >/dev/null 2>&1 &
other=$!
trap 'kill $other' EXIT
until [ "$(readlink /proc/$other/ns/net)" != "$(readlink /proc/$$/ns/net)" ]; do sleep 0.01; done
ip link add cable type veth peer name cable netns $other

node() {
  rank=$1 within=$2
  shift 2
  $within ip address add 192.0.2.$((rank + 1))/24 dev cable
  $within ip link set cable up
  $within ip link set lo up
  GLOO_SOCKET_IFNAME=cable $within timeout 200 "$python" -m torch.distributed.run --nnodes 2 \
    --node-rank "$rank" --master-addr 192.0.2.1 --master-port 29500 -m mxl_torch "$@"
}
node 1 "nsenter --target $other --net" "$@" &
second=$!
node 0 "" "$@"
wait $second
