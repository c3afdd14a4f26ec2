# Sourced by the other scripts: installs what they need, and puts the checkout's virtual environment on PATH.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH=$PWD/.venv/bin:$PATH:/usr/sbin:/sbin

BUILD_PACKAGES=(ca-certificates gcc libc6-dev python3-dev python3-venv)
LAB_PACKAGES=(iproute2 iptables libpcap0.8 nftables socat)
TEST_PACKAGES=(chromium clang clickhouse-client clickhouse-server curl ethtool fonts-dejavu-core git iperf3 jq
    libnetfilter-queue-dev lintian mmdebstrap openssh-client openssh-server openssl openvpn prometheus systemd-container
    tcpdump tshark wireguard-go wireguard-tools)
# The packages that come with a server, and its unit. The tests start their own copies.
declare -A SERVERS=([clickhouse-server]=clickhouse-server [firewalld]=firewalld [iodine]=iodined [openssh-server]=ssh
    [openvpn]=openvpn [prometheus]=prometheus [ptunnel-ng]=ptunnel-ng [ufw]=ufw)

is_root() {
    [ "$(id -u)" = 0 ]
}

can_use_apt() {
    is_root && command -v apt-get >/dev/null
}

# Debian 13 has added t64 to the names of some libraries.
is_installed() {
    [[ $(dpkg-query -Wf ' ${db:Status-Status} ' "$1" "$1t64" 2>/dev/null) = *" installed "* ]]
}

need_root() {
    is_root || { echo "error: this needs root; run: sudo $0" >&2; exit 1; }
}

need_packages() {
    local missing=() package
    for package; do
        is_installed "$package" || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if ! can_use_apt; then
        echo "warning: cannot install Debian packages here; going on without: ${missing[*]}" >&2
        return 0
    fi
    echo "Installing ${missing[*]}" >&2
    local units=()
    for package in "${missing[@]}"; do
        [ -z "${SERVERS[$package]-}" ] || units+=("${SERVERS[$package]}.service")
    done
    # Keep Debian from starting or enabling any server.
    change_units "mask --runtime" "${units[@]}"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
    change_units "unmask --runtime" "${units[@]}"
    change_units disable "${units[@]}"
}

# change_units ACTION [UNIT...]: a failure is no fault, since there may be no systemd.
change_units() {
    local action=$1
    shift
    [ $# = 0 ] || systemctl $action -- "$@" >/dev/null 2>&1 || true
}

# need_project [EXTRA]: an editable install in .venv, made again when the C or the dependencies change.
need_project() {
    local extra=${1:-} state
    local stamp=.venv/built-${extra:-plain}
    state=$({ pwd; find ipdmark embedder detector -name '*.[ch]' | sort | xargs sha256sum pyproject.toml setup.py; } | sha256sum)
    if ! grep -qsxF "$state" "$stamp" .venv/built-dev; then # dev includes every other extra
        install_project "$extra" "$stamp" "$state"
    fi
    # As an installation does. Where PYTHONDONTWRITEBYTECODE is set, each command would compile them anew.
    python -m compileall -qq ipdmark embedder detector || true
}

install_project() {
    local extra=$1 stamp=$2 state=$3 python=/usr/bin/python3
    echo "Installing ipdmark into .venv" >&2
    [ -x $python ] || python=python3
    [ -x .venv/bin/pip ] || $python -m venv .venv
    # The extras share one build of the C, so no stamp of another state may outlast it.
    find .venv -maxdepth 1 -name 'built-*' ! -exec grep -qxF "$state" {} \; -delete
    find ipdmark embedder detector -name '*.so' -delete # one under an older name would be loaded first
    pip install --quiet --disable-pip-version-check --editable ".${extra:+[$extra]}"
    echo "$state" >"$stamp"
    # Under sudo, leave what was built to the checkout's owner, who may want to build again.
    ! is_root || find . -maxdepth 4 \( -name .venv -o -name '*.egg-info' -o -name '*.so' \) -prune \
        -exec chown -hR --reference=. {} +
}
