# shellcheck shell=bash
# Sourced by the other scripts. Moves to the top of the checkout, and defines functions that
# install what is missing and nothing else.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

# Tools that need no system-wide installation go here.
tools=${XDG_CACHE_HOME:-$HOME/.cache}/secfs-tools
export PATH=$tools/bin:$tools/python/bin:$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin

fail() {
    echo "error: $*" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        "$@"
    elif have sudo; then
        sudo "$@"
    else
        fail "this needs root, and sudo is not installed. Run it as root, then try again: $*"
    fi
}

update_package_lists() {
    if [ -z "${package_lists_updated:-}" ]; then
        as_root apt-get update -qq
        package_lists_updated=yes
    fi
}

# need_packages DEBIAN_PACKAGE...
need_packages() {
    if ! have apt-get; then
        echo "This is not Debian. Going on as if these were installed: $*" >&2
        return
    fi
    local package missing=()
    for package in "$@"; do
        if [[ $(dpkg-query -W -f '${db:Status-Status} ' "$package" 2>/dev/null) != installed* ]]; then
            missing+=("$package")
        fi
    done
    if [ ${#missing[@]} -gt 0 ]; then
        echo "Installing ${missing[*]}" >&2
        update_package_lists
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --no-install-recommends "${missing[@]}" >&2
    fi
}

# need_crate NAME VERSION [FLAG...], for a crate whose program has the same name.
need_crate() {
    if [[ $("$1" --version 2>/dev/null) != *"$2"* ]]; then
        cargo install --locked --root "$tools" --version "$2" "$1" "${@:3}"
    fi
}

# unpack DEBIAN_PACKAGE DIRECTORY
unpack() {
    update_package_lists
    mkdir -p "$2"
    (cd "$2" && apt-get download -qq "$1" && dpkg-deb --extract ./*.deb . && rm ./*.deb)
}

# Installing Debian's prometheus package would start a server, so only promtool is unpacked.
need_promtool() {
    have promtool && return
    have apt-get || fail "promtool is missing. Install Prometheus, then try again."
    update_package_lists
    local package=prometheus unpacked
    if apt-cache show promtool 2>/dev/null | grep '^Package:' >/dev/null; then
        package=promtool
    fi
    unpacked=$(mktemp -d)
    unpack "$package" "$unpacked"
    install -D "$unpacked/usr/bin/promtool" "$tools/bin/promtool"
    rm -r "$unpacked"
}

# The same goes for sshd.
need_sshd() {
    need_packages libnss-wrapper libwrap0 openssh-client
    [ -x "$tools/sshd/usr/sbin/sshd" ] || unpack openssh-server "$tools/sshd"
    mkdir -p "$tools/bin"
    ln -sf "$tools/sshd/usr/sbin/sshd" "$tools/bin/"
}

# Installing plocate would have it index the machine every day.
need_updatedb() {
    have updatedb.plocate && return
    have apt-get || fail "updatedb.plocate is missing. Install plocate, then try again."
    local unpacked
    unpacked=$(mktemp -d)
    unpack plocate "$unpacked"
    install -D "$unpacked/usr/sbin/updatedb.plocate" "$tools/bin/updatedb.plocate"
    rm -r "$unpacked"
}

# Building cargo-deny takes minutes, so conda-forge's build is taken where micromamba can get it.
need_cargo_deny() {
    local version=0.19.0
    if ! have cargo-deny && have micromamba &&
        micromamba create --quiet --yes --prefix "$tools/deny" --channel conda-forge "cargo-deny=$version" >&2; then
        mkdir -p "$tools/bin"
        ln -sf "$tools/deny/bin/cargo-deny" "$tools/bin/"
    fi
    have cargo-deny || need_crate cargo-deny "$version" --debug
}

# For s3-server.py, which is written for this very release.
need_moto() {
    need_python 'moto[s3]==5.2.1' flask flask-cors
}

# Two more. Debian has neither, so they come from conda-forge.
need_stores() {
    have minio && have garage && return
    have micromamba || fail "minio or garage is missing. Install them, or micromamba, then try again."
    micromamba create --quiet --yes --prefix "$tools/stores" --channel conda-forge minio-server garage >&2
    mkdir -p "$tools/bin"
    ln -sf "$tools/stores/bin/minio" "$tools/stores/bin/garage" "$tools/bin/"
}

# need_python REQUIREMENT...: for the python3 that is first on our PATH from then on.
need_python() {
    if [ ! -x "$tools/python/bin/pip" ]; then
        need_packages python3-venv
        python3 -m venv "$tools/python"
    fi
    "$tools/python/bin/pip" install --quiet --disable-pip-version-check "$@"
}

# What building secfs and mounting a volume need.
need_basics() {
    have cargo || fail "cargo is missing. Install Rust, then try again."
    need_packages build-essential fuse3
}

# build_secfs PROFILE [FLAG...]: prints the path of the program.
build_secfs() {
    cargo build --locked --profile "$@" --bin secfs --message-format json-render-diagnostics |
        jq -r '.executable // empty'
}
