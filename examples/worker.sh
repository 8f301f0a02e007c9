#!/usr/bin/env bash
# A worker in bash and curl. Each poll's reply goes to the standard input of COMMAND, and is acked
# by the next poll if COMMAND succeeds. After any failure the records come again when their lease ends.
#
#   examples/worker.sh billing orders jq -c '.records[].value'
#
# GROUP goes into a URL as it is, so percent-encode anything unusual in it.
set -euo pipefail

if (($# < 3)); then
    echo "usage: $0 GROUP TOPIC COMMAND [ARGUMENT]..." >&2
    exit 2
fi
url="${LOWWATER_URL:-http://127.0.0.1:8082}/v1/groups/-/poll?group=$1"
topic=$2
shift 2

ack=null
while true; do
    poll="{\"topics\":[\"$topic\"],\"wait\":\"25s\",\"ack\":$ack}"
    ack=null
    if ! reply=$(curl -sS --fail-with-body --max-time 60 "$url" -d "$poll"); then
        echo "poll failed: $reply" >&2
        sleep 1
        continue
    fi
    # The receipt follows the records, so the last match is not inside a value.
    receipt=$(grep -aoE '"receipt":(null|"[^"]*")' <<< "$reply" | tail -n 1 | cut -d: -f2-)
    if [[ $receipt != null ]] && "$@" <<< "$reply"; then
        ack=$receipt
    fi
done
