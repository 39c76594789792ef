# Sourced by the set-up scripts: skips work whose inputs have not changed, names missing programs, and builds them.
# shellcheck shell=bash

fail() {
  echo "setup: $*" >&2
  exit 1
}

# require PROGRAM WHAT_TO_INSTALL
require() {
  command -v "$1" >/dev/null || fail "$1 was not found: install $2, then run this again"
}

# fingerprint FILE...
fingerprint() {
  cat "$@" | cksum
}

# is_current STAMP_FILE FINGERPRINT
is_current() {
  [[ -f $1 && $(<"$1") == "$2" ]]
}

# make_venv FOLDER
make_venv() {
  require python3 "Python 3.11 or later"
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "Python 3.11 or later is needed, but python3 is $(python3 --version)"
  python3 -m venv "$1" ||
    fail "python3 could not make a virtual environment: on Debian or Ubuntu, install python3-venv"
}

# go_build FOLDER OUTPUT PACKAGE...: builds with the go.mod in FOLDER. The variable link_flags adds flags for the linker.
# Every Go program is built with the same flags, so that the packages which they share are compiled once.
# No inlining, no debug information and a lazy collector all shorten the build. The API server refuses to
# start if it is built with -trimpath.
go_build() {
  require go "Go 1.26 or later"
  CGO_ENABLED=0 GOGC=400 go build -C "$1" -buildvcs=false \
    -gcflags=all='-dwarf=false -l' -ldflags="-s -w ${link_flags:-}" -o "$2" "${@:3}"
}
