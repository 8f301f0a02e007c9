#!/usr/bin/env bash
# What the tests of installing and deploying share. They run in a scratch directory.
set -euo pipefail
# shellcheck disable=SC2034 # For the scripts that source this one.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)"
scratch="$(mktemp -d)"
broker=''
nodes=()
trap '[[ -z $broker ]] || nodes+=("$broker"); ((${#nodes[@]} == 0)) || kill -9 "${nodes[@]}" || true; rm -rf "$scratch"' EXIT
cd "$scratch"

fail() {
    echo "FAILED: $*" >&2
    cat "$scratch/log" >&2
    exit 1
}

# Runs a command line that starts a broker, and returns once it is listening.
start() {
    : > log # Else the last start could pass for this one.
    "$@" 2> log &
    broker=$!
    for _ in {1..600}; do
        ! grep -q 'listening on kafka' log || return 0
        kill -0 "$broker" 2> /dev/null || break
        sleep 0.1
    done
    fail "$* did not start"
}

stop() {
    kill "$broker"
    wait "$broker" || fail "the broker did not stop cleanly"
    broker=''
}

# The output of the command that follows $1 must hold $1.
expect() {
    local output
    output="$("${@:2}" 2>&1)" || true
    [[ $output == *"$1"* ]] || fail "expected \"$1\" from ${*:2}, and got: $output"
}
