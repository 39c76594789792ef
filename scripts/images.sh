#!/usr/bin/env bash
# Builds the module's image and the programs' image, both from scratch and with no daemon, as OCI layouts
# under dist/images/. With a REGISTRY, also pushes them and packs the chart with their digests as its defaults.
#   images.sh [REGISTRY]     such as registry.example.com/toolgate
# PROGRAMS=FOLDER takes programs that are already built, and OUT=FOLDER writes there instead of dist/.
# Log in first with `skopeo login` if the registry asks for it. SKOPEO_FLAGS are added to `skopeo copy`.
set -euo pipefail
cd "$(dirname "$0")/.."
registry=${1:-}
out=${OUT:-dist}
programs=${PROGRAMS:-}
if [[ -z $programs ]]; then
  cargo build --locked --release -p toolgate -p policy-sync -p toolgate-portal
  programs=${CARGO_TARGET_DIR:-target}/release
fi
version=$("$programs/policy-sync" --version | cut -d ' ' -f 2)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

digest() { echo "sha256:$(sha256sum "$1" | cut -d ' ' -f 1)"; }

# blob LAYOUT MEDIA_TYPE FILE: moves the file into the layout, and prints its descriptor.
blob() {
  local digest size
  digest=$(digest "$3") size=$(stat -c %s "$3")
  mv "$3" "$1/blobs/sha256/${digest#sha256:}"
  printf '{"mediaType":"application/vnd.oci.image.%s","digest":"%s","size":%s}' "$2" "$digest" "$size"
}

# image NAME CONFIG: makes an image of the folder $scratch/NAME, and prints its digest. No time or owner goes
# into it, so the same files always give the same digest.
image() {
  local layout=$out/images/$1 architecture config layer manifest
  architecture=$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
  rm -rf "$layout" && mkdir -p "$layout/blobs/sha256"
  (cd "$scratch/$1" && tar -cf ../layer --sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner --mode=a+rX,go-w -- *)
  printf '{"architecture":"%s","os":"linux","config":%s,"rootfs":{"type":"layers","diff_ids":["%s"]}}' \
    "$architecture" "$2" "$(digest "$scratch/layer")" >"$scratch/config"
  gzip --no-name --fast "$scratch/layer"
  config=$(blob "$layout" config.v1+json "$scratch/config")
  layer=$(blob "$layout" layer.v1.tar+gzip "$scratch/layer.gz")
  printf '{"schemaVersion":2,"mediaType":"application/vnd.oci.image.manifest.v1+json","config":%s,"layers":[%s]}' \
    "$config" "$layer" >"$scratch/manifest"
  digest "$scratch/manifest"
  manifest=$(blob "$layout" manifest.v1+json "$scratch/manifest")
  echo "{\"schemaVersion\":2,\"manifests\":[$manifest]}" >"$layout/index.json"
  echo '{"imageLayoutVersion":"1.0.0"}' >"$layout/oci-layout"
}

# Istio and Envoy Gateway both look for plugin.wasm in an image's only layer.
mkdir -p "$scratch/filter"
"$programs/policy-sync" module --output "$scratch/filter/plugin.wasm"
filter_digest=$(image filter '{}')

# The programs, the shared libraries that they load, and the CAs for fetching issuers' keys.
root=$scratch/policy-sync
for program in policy-sync toolgate toolgate-portal; do
  install -D "$programs/$program" "$root/usr/local/bin/$program"
  ldd "$programs/$program" | grep -o '/[^ ]*' | while read -r library; do install -D "$library" "$root$library"; done
done
install -D -m 644 "${CA_BUNDLE:-/etc/ssl/certs/ca-certificates.crt}" "$root/etc/ssl/certs/ca-certificates.crt"
programs_digest=$(image policy-sync '{"User":"65532:65532","Entrypoint":["policy-sync"],"Env":["PATH=/usr/local/bin"]}')

if [[ -z $registry ]]; then
  printf '%s\n' "$out/images/filter@$filter_digest" "$out/images/policy-sync@$programs_digest"
  exit 0
fi

command -v skopeo >/dev/null || scripts/setup/debian.sh skopeo
[[ -x .tools/bin/helm ]] || command -v helm >/dev/null || scripts/setup/cluster.sh
read -ra flags <<<"${SKOPEO_FLAGS:-}"
for name in filter policy-sync; do
  skopeo copy --quiet --preserve-digests "${flags[@]}" "oci:$out/images/$name" "docker://$registry/$name:$version"
done
cp -r chart "$scratch/chart"
sed -i -e "s|^  repository: .*|  repository: $registry/policy-sync|" \
  -e "s|^  digest: \"\"|  digest: \"$programs_digest\"|" \
  -e "s|^  moduleSha256: \"\"|  moduleSha256: \"$("$programs/policy-sync" module --sha256)\"|" \
  -e "s|^  image: \"\"|  image: \"$registry/filter@$filter_digest\"|" "$scratch/chart/values.yaml"
PATH=$PATH:$PWD/.tools/bin helm package --destination "$scratch" "$scratch/chart" >/dev/null
mv "$scratch"/toolgate-*.tgz "$out/toolgate-chart.tgz"
printf '%s\n' "$registry/filter@$filter_digest" "$registry/policy-sync@$programs_digest" "$out/toolgate-chart.tgz"
