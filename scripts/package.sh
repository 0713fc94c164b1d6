#!/usr/bin/env bash
# Builds a Debian package, and prints its path.
#
#   scripts/package.sh [DIRECTORY]
#
# It goes to target/debian unless a directory is given. SECFS names a program to pack instead of a
# release build. DEBFULLNAME and DEBEMAIL name the maintainer.
set -euo pipefail
output=${1:+$(realpath -m "$1")}
# shellcheck source=scripts/install.sh
source "$(dirname "$0")/install.sh"

need_basics
need_packages dpkg-dev jq
program=${SECFS:-$(build_secfs release)}
output=${output:-$PWD/target/debian}
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
root=$work/root share=$work/root/usr/share
umask 022

install -D --strip "$program" "$root/usr/bin/secfs"
install -D -t "$root/usr/sbin" packaging/umount.fuse.secfs
ln -s ../bin/secfs "$root/usr/sbin/mount.fuse.secfs"
for manager in system user; do
    install -D -m 644 -t "$root/usr/lib/systemd/$manager" packaging/*.service packaging/*.timer
done

install -D -t "$share/secfs" scripts/recover.py

"$program" man-pages "$share/man/man1"
gzip -9n "$share"/man/man1/*
for completion in bash:bash-completion/completions/secfs zsh:zsh/vendor-completions/_secfs \
    fish:fish/vendor_completions.d/secfs.fish; do
    "$program" completions "${completion%:*}" | install -D -m 644 /dev/stdin "$share/${completion#*:}"
done
install -D -m 644 -t "$share/doc/secfs/docs" docs/*.*
install -m 644 README.md CHANGELOG.md CONTRIBUTING.md SECURITY.md "$share/doc/secfs"
{
    echo "secfs is under the Apache License 2.0 (/usr/share/common-licenses/Apache-2.0) or, at your"
    printf 'option, this license:\n\n'
    cat LICENSE-MIT
} >"$share/doc/secfs/copyright"

# dpkg-shlibdeps insists on the control file of a source package.
install -D /dev/null "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/secfs 2>/dev/null)
version=$("$program" --version | cut -d ' ' -f 2 | tr - '~')
architecture=$(dpkg --print-architecture)
size=$(du -sk "$root" | cut -f 1)
install -D packaging/debian/reload-units "$root/DEBIAN/postinst"
install packaging/debian/reload-units "$root/DEBIAN/postrm"
sed -e "s/@VERSION@/$version/; s/@ARCHITECTURE@/$architecture/; s/@SIZE@/$size/" \
    -e "s/@MAINTAINER@/${DEBFULLNAME:-The secfs project} <${DEBEMAIL:-root@localhost}>/" \
    -e "s/@LIBRARIES@/${libraries#*=}/" packaging/debian/control >"$root/DEBIAN/control"
(cd "$root" && find usr -type f -exec md5sum {} + | sort -k 2 >DEBIAN/md5sums)

mkdir -p "$output"
package=$output/secfs_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >&2
echo "$package"
