#!/usr/bin/env bash
# Installs secfs in each way that a user can, and tries it outside the checkout. The machine's own
# /etc, /usr and /var are not changed.
#
#   scripts/test-packages.sh [deb] [git] [crate]
#
# The default is all three; git installs the last commit. PROFILE is Cargo's, dev unless it is set.
set -euo pipefail
# shellcheck source=scripts/sandbox.sh
source "$(dirname "$0")/sandbox.sh"

# build CASE: leaves what the case installs in $built.
build() {
    local target profile=${PROFILE:-dev} source
    target=$(cargo metadata --no-deps --format-version 1 | jq -r .target_directory)
    case $1 in
    deb)
        need_packages man-db systemd
        SECFS=${SECFS:-$(build_secfs "$profile")} scripts/package.sh "$built" >/dev/null
        return
        ;;
    git) source=(--git "file://$PWD" --rev "$(git rev-parse HEAD)" secfs) ;;
    crate)
        cargo package --locked --no-verify --allow-dirty --target-dir "$built"
        tar -xf "$built"/package/secfs-*.crate -C "$built"
        source=(--path "$built"/secfs-*/)
        ;;
    *) fail "there is no case '$1'. The top of this script lists them." ;;
    esac
    # The dependencies' builds are shared with the checkout. Cargo would mistake those of secfs too.
    cargo clean --quiet --profile "$profile" --package secfs
    cargo install --locked --profile "$profile" --target-dir "$target" --root "$built/$1" "${source[@]}"
    cargo clean --quiet --profile "$profile" --package secfs
}

# From here on, changes to the system land in $scratch.
make_system() {
    local top
    for top in etc usr var; do
        mkdir -p "layers/$top" "layers/$top.work"
        mount -t overlay overlay "/$top" \
            -o "lowerdir=/$top,upperdir=$scratch/layers/$top,workdir=$scratch/layers/$top.work"
    done
    mount -t tmpfs -o mode=755 tmpfs /run
    # The devices get the modes that udev gives them.
    mkdir dev
    mount -t tmpfs -o mode=755 tmpfs dev
    cp -a /dev/{null,zero,random,urandom,fuse,fd,stdin,stdout,stderr} dev
    chmod 666 dev/fuse
    ln -s /run/systemd/journal/dev-log dev/log
    mount --move dev /dev
    useradd --home-dir "$scratch/home" --create-home tester
}

as_user() {
    setpriv --reuid tester --regid tester --clear-groups env -i -C "$scratch/home" PATH=/usr/bin "$@"
}

daemon_of() {
    secfs status --json "$1" | jq -e .mount.pid
}

is_logged() {
    journalctl --identifier secfs | grep -F "$1"
}

check_contents() {
    dpkg --verify secfs
    local command
    for command in secfs secfs-{init,mount,status,scrub}; do
        man "$command" >page
        expect_text SYNOPSIS page
        expect_text EXAMPLES page
    done
    bash -c 'source /usr/share/bash-completion/completions/secfs && complete -p secfs' >/dev/null
    local units=(secfs@mnt-vault.service secfs-scrub@mnt-vault.{service,timer}) manager
    for manager in --system --user; do
        # It exits with 0 after some complaints, such as of an unknown setting.
        XDG_RUNTIME_DIR=/run systemd-analyze verify "$manager" "${units[@]}" >complaints 2>&1 ||
            fail "$(cat complaints)"
        if grep secfs complaints; then fail "systemd-analyze has complaints"; fi
    done
}

check_fstab() {
    /usr/lib/systemd/systemd-journald 2>/dev/null &
    wait_until "the journal listens" test -S /dev/log
    mkdir vault bound
    secfs init a b c >/dev/null 2>&1
    echo ":$PWD/a:$PWD/b:$PWD/c $PWD/vault fuse.secfs nofail,_netdev,allow_other,x-systemd.after=x.mount 0 0" >/etc/fstab
    env -i /bin/mount --all
    wait_until "the mount is in the journal" is_logged "mounted on $PWD/vault"

    # The bind mount keeps the daemon from storing anything on its own way out.
    local daemon
    daemon=$(daemon_of vault)
    mount --bind vault bound
    cp /usr/bin/secfs vault/file
    umount vault
    kill -KILL "$daemon"
    umount --lazy bound
    mount vault
    cmp /usr/bin/secfs vault/file

    # Only the next commit finds the nodes gone, so this change is taken.
    sync vault
    mkdir away
    mv a b away
    mkdir vault/late
    if umount vault 2>refusal; then fail "umount gave up a change"; fi
    expect_text 'stays mounted' refusal
    mv away/* .
    umount vault
    mount vault
    rmdir vault/late
    secfs unmount vault
}

check_user() {
    local home=$PWD/home
    as_user mkdir vault
    as_user secfs init a b c >/dev/null 2>&1
    echo ":$home/a:$home/b:$home/c $home/vault fuse.secfs noauto,user 0 0" >/etc/fstab
    as_user mount vault
    as_user cp /usr/bin/secfs vault/file
    as_user umount vault
    if mountpoint -q "$home/vault"; then fail "the user's volume is still mounted"; fi
    as_user mount vault
    as_user cmp /usr/bin/secfs vault/file
    as_user secfs unmount vault
}

# unit_command UNIT: its ExecStart for the mount point vault.
unit_command() {
    sed -n "s|^ExecStart=\(.*\)%f|exec \1$PWD/vault|p" "/usr/lib/systemd/system/$1"
}

# No systemd runs in here, so this plays its part.
check_service() {
    socat -u UNIX-RECV:notify CREATE:notified &
    wait_until "the socket exists" test -S notify
    mkdir -p /etc/secfs
    printf '\357\273\277NODES = "%s"\r\n\r\nOPTIONS=noexec\r\n' "$PWD/a:$PWD/b:$PWD/c" >/etc/secfs/vault.conf
    env -i "NOTIFY_SOCKET=$PWD/notify" \
        /bin/sh -c "$(unit_command secfs@.service | sed 's|%E|/etc|; s|%I|vault|')" 2>service.log &
    local service=$!
    wait_until "the service is ready" grep READY=1 notified
    cmp /usr/bin/secfs vault/file
    cp /usr/share/secfs/recover.py vault/script
    # Without the package `cryptography`, recover.py would take long over this one.
    rm vault/file
    env -i /bin/sh -c "$(unit_command secfs-scrub@.service)" >/dev/null
    secfs status --json vault | jq -e .last_scrub >/dev/null
    kill -TERM $service
    wait $service
    if env -i /bin/sh -c "$(unit_command secfs-scrub@.service)" >/dev/null 2>&1; then
        fail "the scrub of a volume that is not mounted passed"
    fi
}

check_recovery() {
    /usr/share/secfs/recover.py --to recovered ":$PWD/a:$PWD/b:$PWD/c" 2>/dev/null
    cmp /usr/share/secfs/recover.py recovered/script
}

run_case() {
    if [ "$1" != deb ]; then
        as_user "$built/$1/bin/secfs" demo >/dev/null
        return
    fi
    # Images for containers tell dpkg to leave out the manual pages.
    dpkg --path-include '/*' --install "$built"/*.deb >/dev/null
    check_contents
    as_user secfs demo >/dev/null
    check_fstab
    check_user
    check_service
    check_recovery
    dpkg --purge secfs >/dev/null
    if find layers/usr -name '*secfs*' ! -type c | grep .; then fail "removal left these"; fi
}

if [ -z "${SECFS_SANDBOX:-}" ]; then
    [ $# -gt 0 ] || set -- deb git crate
    need_basics
    need_packages git iproute2 jq socat
    make_scratch
    built=$scratch/built
    for name in "$@"; do build "$name"; done
    sandboxed scripts/test-packages.sh "$@"
else
    enter_sandbox
    built=$scratch/built PATH=/usr/bin:/usr/sbin
    make_system
    run_cases run_case "$@"
fi
