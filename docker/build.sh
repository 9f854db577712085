#!/usr/bin/env bash
# Builds the image from a folder with static Linux builds of orderer and rcanopus.
set -euo pipefail

if (($# != 2)); then
	echo "usage: $0 BIN_FOLDER IMAGE" >&2
	exit 2
fi
here=$(dirname "$0")
context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
root=$context/root

umask 022
mkdir -p "$root"/{usr/local/bin,etc/hyperledger/fabric,var/hyperledger/production/orderer,tmp}
install -m 755 "$1/orderer" "$1/rcanopus" "$root/usr/local/bin/"
install -m 644 "$here/orderer.yaml" "$root/etc/hyperledger/fabric/"
install -m 644 "$here/../LICENSE" "$root/"
# A new volume inherits these modes, so the node can run as whichever user owns its keys.
chmod 1777 "$root"/var/hyperledger{,/production,/production/orderer} "$root/tmp"
cp "$here/Dockerfile" "$context/"
docker build --quiet --force-rm --tag "$2" "$context"
