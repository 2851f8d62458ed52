#!/usr/bin/env bash
# Builds target/debian/trawl_VERSION_ARCH.deb. It needs Rust, a C compiler and Debian's package dpkg-dev.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

cargo build --release --locked --package trawl
target="$(realpath "${CARGO_TARGET_DIR:-target}")"
trawl="$target/release/trawl"
version="$("$trawl" --version | cut -d' ' -f2)"
architecture="$(dpkg --print-architecture)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
root="$work/debian/trawl"

install -D -s "$trawl" "$root/usr/bin/trawl"
install -D -m 644 packaging/trawl.service "$root/lib/systemd/system/trawl.service"
install -D -m 640 packaging/trawl.toml "$root/etc/trawl/trawl.toml"
install -D -m 644 LICENSE-MIT "$root/usr/share/doc/trawl/copyright"
cp -r README.md LICENSE-APACHE docs "$root/usr/share/doc/trawl/"
"$trawl" man --out "$root/usr/share/man/man1"
gzip -9n "$root"/usr/share/man/man1/*.1
for pair in bash:bash-completion/completions/trawl zsh:zsh/vendor-completions/_trawl fish:fish/vendor_completions.d/trawl.fish; do
  "$trawl" completions "${pair%%:*}" | install -D -m 644 /dev/stdin "$root/usr/share/${pair#*:}"
done

install -D -t "$root/DEBIAN" packaging/postinst packaging/prerm packaging/postrm
echo /etc/trawl/trawl.toml >"$root/DEBIAN/conffiles"
# dpkg-shlibdeps insists on a source package's control file.
echo "Source: trawl" >"$work/debian/control"
libraries="$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/trawl")"
cat >"$root/DEBIAN/control" <<CONTROL
Package: trawl
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-Local build} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, adduser
Suggests: postgresql-client, sqlite3
Section: database
Priority: optional
Description: one SQL query over many machines' SQLite files
 A peer-to-peer SQL daemon. Each owner keeps its own rows in its own file, any
 of them can query all of them, and every answer says whose rows it lacks.
CONTROL

mkdir -p "$target/debian"
dpkg-deb --root-owner-group --build "$root" "$target/debian/trawl_${version}_$architecture.deb"
