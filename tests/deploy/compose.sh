#!/usr/bin/env bash
# Runs BINARY with the command and the variables of the Dockerfile and docker-compose.yml, with no
# Docker, in a network namespace of its own. Needs yq, jq, kcat and iproute2.
binary="$(realpath "$1")"
if [[ ${2:-} != --isolated ]]; then
    isolate=(unshare --net)
    [[ $EUID -eq 0 ]] || isolate+=(--map-root-user)
    exec "${isolate[@]}" "${BASH_SOURCE[0]}" "$binary" --isolated
fi
# shellcheck source=tests/deploy/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
PATH="$(dirname "$binary"):$PATH:/usr/sbin"

# Published ports reach a container at an address that is not loopback's.
address=192.0.2.1
ip link set lo up
ip address add "$address/32" dev lo

name=lowwater
service() { yq -r ".services.$name | $1" "$root/docker-compose.yml"; }
instruction() { sed -n "s/^$1 //p" "$root/Dockerfile"; }

# Compose fills in ${NAME} and ${NAME:?message} as a shell does.
variables() {
    instruction ENV | tr ' ' '\n'
    service '.environment | to_entries[] | "\(.key)=\(.value)"' |
        while read -r line; do eval "echo \"$line\""; done
}

[[ $(service '.command // .entrypoint // "none"') == none ]] || fail "teach this test the new command"
mapfile -t command < <({ instruction ENTRYPOINT; instruction CMD; } | jq -r '.[]')
mapfile -t health < <(instruction 'HEALTHCHECK.* CMD' | jq -r '.[]')
unset LOWWATER_ADMIN_TOKEN
touch log
expect 'long random secret' variables

token="$(head -c 24 /dev/urandom | od -An -tx1 | tr -d ' \n')"
volume="$(service '.volumes[0] | split(":")[1]')"
mapfile -t container < <(LOWWATER_ADMIN_TOKEN=$token variables | sed "s|=$volume\$|=$scratch/volume|")
start env "${container[@]}" "${command[@]}"
[[ -d volume/journal ]] || fail "the data is not in the volume"
env "${container[@]}" "${health[@]}" > /dev/null || fail "the health check failed"

{ read -r http; read -r kafka; } < <(service '.ports[] | split(":")[2]')
expect '"status":401' curl -sS "$address:$http/v1/topics"
expect '"offsets"' curl -sS "$address:$http/v1/topics/t/raw" -d hello -H "Authorization: Bearer $token"
expect hello env "${container[@]}" lowwater consume t
sasl=(-X security.protocol=SASL_PLAINTEXT -X sasl.mechanism=SCRAM-SHA-256 -X sasl.username=admin
    -X "sasl.password=$token")
expect hello timeout 60 kcat -b "$address:$kafka" -t t -C -e "${sasl[@]}"

# The cluster runs beside that broker, so a clash of ports would show. Compose resolves the services' names.
secret="cluster-$token"
kafka_ports=()
for name in $(yq -r '.services | to_entries[] | select(.value.profiles == ["cluster"]) | .key' "$root/docker-compose.yml"); do
    LOWWATER_ADMIN_TOKEN=$token LOWWATER_CLUSTER_SECRET=$secret variables |
        sed -E "s|=$volume\$|=$scratch/volume-$name|; s|=node[0-9]:|=$address:|g" > "$name.env"
    mapfile -t container < "$name.env"
    env "${container[@]}" "${command[@]}" 2>> log &
    nodes+=($!)
    kafka_ports+=("$(service '.ports[1] | split(":")[1]')")
done
((${#nodes[@]} == 3)) || fail "the profile does not have three nodes"
for file in node*.env; do
    mapfile -t container < "$file"
    until env "${container[@]}" "${health[@]}" &> /dev/null; do
        ((SECONDS < 120)) || fail "${file%.env} never passed its health check"
        sleep 0.2
    done
done
echo replicated | timeout 60 kcat -b "localhost:${kafka_ports[0]}" -t r -P "${sasl[@]}" || fail "the cluster took no record"
for port in "${kafka_ports[@]}"; do
    expect "at localhost:$port" timeout 60 kcat -b "localhost:${kafka_ports[0]}" -L "${sasl[@]}"
done
expect replicated timeout 60 kcat -b "localhost:${kafka_ports[2]}" -t r -C -e "${sasl[@]}"
kill "${nodes[@]}"
for node in "${nodes[@]}"; do wait "$node" || fail "a node did not stop cleanly"; done
nodes=()
stop
! grep -qr "$token" log volume* || fail "the token was written down"
echo "ok: the Compose file's command and variables"
