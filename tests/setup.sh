# shellcheck shell=bash
# Finds what the tests need and this machine lacks. Source it in the project's root, and call install_missing.

has() { command -v "$1" >/dev/null; }

missing=()
has ip || [[ -x /usr/sbin/ip ]] || missing+=(iproute2)
has nft || [[ -x /usr/sbin/nft ]] || missing+=(nftables)
has "${CHROMIUM:-chromium}" || has chromium-browser || missing+=(chromium)
has npm || missing+=(nodejs npm)
has javac || missing+=(default-jdk-headless)
[[ -e /usr/share/java/postgresql.jar ]] || missing+=(libpostgresql-jdbc-java)
compgen -G "/usr/lib/postgresql/*/bin/initdb" >/dev/null || missing+=(postgresql)
/usr/bin/python3 -c "import psycopg" 2>/dev/null || missing+=(python3-psycopg)

install_missing() {
  if ((${#missing[@]})); then
    has apt-get || { echo "the tests need these Debian packages, or their like: ${missing[*]}" >&2; exit 1; }
    echo "installing ${missing[*]}" >&2
    local as_root=()
    [[ $EUID -eq 0 ]] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
  fi
  # npm writes the first of these last.
  [[ console/node_modules/.package-lock.json -nt console/package-lock.json ]] ||
    (cd console && npm ci --no-audit --no-fund)
}
