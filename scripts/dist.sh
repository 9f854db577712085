#!/usr/bin/env bash
# Builds a release into dist/: an archive for each OS/ARCH, and SHA256SUMS.
set -euo pipefail
cd "$(dirname "$0")/.."

if (($# < 2)); then
	echo "usage: $0 VERSION OS/ARCH..." >&2
	exit 2
fi
version=$1
shift
if [[ ! $version =~ ^[A-Za-z0-9][A-Za-z0-9._+-]*$ ]]; then
	echo "version '$version' cannot be part of a file name; give one such as VERSION=v1.0.0" >&2
	exit 2
fi

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
checksum=(sha256sum)
command -v sha256sum >/dev/null || checksum=(shasum -a 256)
archives=()
mkdir -p dist
for platform; do
	name=rcanopus-$version-${platform/\//-}
	mkdir -p "$stage/$name/config"
	CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} "${GO:-go}" build -trimpath \
		-ldflags "-s -w -X github.com/rcanopus/rcanopus/internal/version.Version=$version" -o "$stage/$name/bin/" ./cmd/...
	cp LICENSE "$stage/$name/"
	cp sample/orderer.yaml sample/rcanopus-orderer.service "$stage/$name/config/"
	[[ $platform != linux/* ]] || cp -R docker "$stage/$name/"
	tar -C "$stage" --owner 0 --group 0 --numeric-owner -czf "dist/$name.tar.gz" "$name"
	archives+=("$name.tar.gz")
	echo "dist/$name.tar.gz"
done
(cd dist && "${checksum[@]}" "${archives[@]}" >SHA256SUMS)
