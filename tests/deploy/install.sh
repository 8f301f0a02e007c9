#!/usr/bin/env bash
# Packages the crates, and installs the last commit from git and from a release archive.
# The builds are not optimised, to keep this short.
# shellcheck source=tests/deploy/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

serves_with_its_console() {
    start "$1" serve --http :0 --kafka :0
    local url
    url="$(grep -om1 'http://127[0-9.:]*' log)"
    expect '<title>' curl -fsS "$url/"
    for file in $(curl -fsS "$url/" | grep -o 'console/[a-z.-]*'); do
        curl -fsS -o /dev/null "$url/$file" || fail "$file is not served"
    done
    expect '"offsets"' curl -fsS "$url/v1/topics/t/raw" -d hello
    expect hello "$1" consume t --url "$url"
    stop
}

# Left to verify them, cargo would build each crate's dependencies anew. These are checked together.
shared=(--quiet --target-dir "$root/target" --config "$root/.cargo/config.toml")
cargo package --quiet --target-dir made --workspace --allow-dirty --no-verify \
    --manifest-path "$root/Cargo.toml"
mkdir -p packaged/crates
cp "$root/Cargo.lock" packaged
{
    printf '[workspace]\nresolver = "3"\nmembers = ["crates/*"]\n[patch.crates-io]\n'
    for crate in made/package/*.crate; do
        # A package's files all have one old date, so cargo would keep what it built from the last.
        tar -xzmf "$crate" -C packaged/crates
        directory="$(basename "$crate" .crate)"
        echo "${directory%-*}.path = \"crates/$directory\""
    done
    sed -n '/^\[profile/,$p' "$root/Cargo.toml"
} > packaged/Cargo.toml
cargo check "${shared[@]}" --workspace --all-targets --manifest-path packaged/Cargo.toml

# The tests have some of our crates optimised, which takes longer than all else here.
sed -n 's/^\(lowwater-.*\.opt-level\) = .*/profile.dev.package.\1 = 0/p' "$root/Cargo.toml" |
    sort -u > quick.toml
cargo install "${shared[@]}" --config "$PWD/quick.toml" --debug --locked --root installed \
    --git "file://$root" --rev "$(git -C "$root" rev-parse HEAD)" lowwater
serves_with_its_console installed/bin/lowwater

archive="$("$root/scripts/release" installed/bin/lowwater .)"
(cd "$(dirname "$archive")" && shasum --check --quiet "$archive.sha256")
mkdir unpacked
tar -xzf "$archive" -C unpacked --strip-components=1
serves_with_its_console unpacked/lowwater
expect --partitions bash -c 'source unpacked/completions/lowwater
    COMP_WORDS=(lowwater topic create --par) COMP_CWORD=3
    _lowwater lowwater --par create && declare -p COMPREPLY'
echo "ok: packages, cargo install --git, and the release archive"
