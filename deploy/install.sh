#!/bin/sh
# Installs or upgrades the edge-opf daemon from the bundle that this file is in.
set -eu
umask 022

PREFIX=/opt/edge-opf
CONFIG=/etc/edge-opf
SERVICE=opf-agent.service
UNIT=/etc/systemd/system/$SERVICE
PORT_UNITS="opf-agent-ports.path opf-agent-ports.service" # only on a Pi with a serial device
PYTHON=${PYTHON:-python3}
USAGE="usage: sudo [PYTHON=python3.11] sh install.sh [--uninstall]"

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

check_python() {
    command -v "$PYTHON" >/dev/null || fail "$PYTHON was not found. Run: sudo apt install python3 python3-venv"
    "$PYTHON" -I -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "the daemon needs Python 3.11 or later, and this is $("$PYTHON" -V 2>&1)." \
            "Flash Raspberry Pi OS 12 (bookworm) or later, or name another Python in PYTHON."
    "$PYTHON" -I -c 'import ensurepip, venv' 2>/dev/null ||
        fail "Python's venv module is missing. Run: sudo apt install python3-venv"
}

check_bundle() {
    [ -f SHA256SUMS ] || fail "$PWD is not a bundle. Run the install.sh in a folder that 'opf-host deploy' wrote."
    sha256sum --quiet --check SHA256SUMS ||
        fail "this bundle is incomplete or was edited. Run 'opf-host deploy' again, and copy the whole folder."
}

take_charge() {
    [ "$(id -u)" = 0 ] || fail "this needs root. Run it again with sudo."
    [ -d /run/systemd/system ] || fail "systemd is not running here. Start 'opf-agent run agent.yaml' some other way."
    exec 9>/run/edge-opf-install.lock
    flock -n 9 || fail "another install is under way on this machine. Wait for it, then try again."
}

# A venv is named after what went into it and is never changed, so a failed upgrade cannot harm the one in use.
build_venv() {
    name=$({ "$PYTHON" -VV; cat requirements.txt ./*.whl packages/* wheels/* 2>/dev/null || :; } | sha256sum | cut -c-12)
    venv=$PREFIX/venv-$name
    if [ -f "$venv/complete" ] && "$venv/bin/opf-agent" --version >/dev/null 2>&1; then
        return
    fi
    echo "installing the daemon and its dependencies"
    rm -rf "$venv"
    "$PYTHON" -I -m venv "$venv" || fail "no venv could be made in $PREFIX. Is the disk full or read-only?"
    set -- --quiet --no-input --no-cache-dir --disable-pip-version-check --prefer-binary
    if [ -d wheels ]; then
        set -- "$@" --no-index --find-links wheels
    fi
    # The service cannot write bytecode, and starts several times slower without it.
    "$venv/bin/python" -I -m pip install "$@" --compile --requirement requirements.txt ||
        fail "pip failed, and nothing was changed. Check this machine's network and date, and the testbed's" \
            "'packages'. With no route to a package index, use 'opf-host deploy --wheels DIR'."
    sync
    touch "$venv/complete"
}

remove_unused_venvs() {
    for folder in "$PREFIX"/venv-*; do
        [ "$folder" = "$(readlink "$PREFIX/venv")" ] || rm -rf "$folder"
    done
    rmdir "$PREFIX" 2>/dev/null || :
}

put() { # MODE FROM TO, whole or not at all
    install -m "$1" "$2" "$3.new"
    sync "$3.new"
    mv -f "$3.new" "$3"
}

remove_port_units() {
    for name in $PORT_UNITS; do
        if [ -f "/etc/systemd/system/$name" ]; then
            systemctl stop "$name" 2>/dev/null || :
            systemctl reset-failed "$name" 2>/dev/null || :
            rm "/etc/systemd/system/$name"
        fi
    done
    renewed=/run/systemd/system.control/$SERVICE.d # what they have set since the last boot
    rm -f "$renewed/50-DevicePolicy.conf"
    rmdir "$renewed" 2>/dev/null || :
}

# The manifest decides, since a bundle that was copied over an older one may hold that one's files too.
has_ports() {
    grep -q '  opf-agent-ports.path$' SHA256SUMS
}

install_daemon() {
    trap remove_unused_venvs EXIT
    trap 'exit 1' HUP INT PIPE TERM
    build_venv
    "$venv/bin/opf-agent" check agent.yaml || fail "the daemon refuses this config, and nothing was changed."
    if has_ports && ! getent group dialout >/dev/null; then
        fail "the daemon opens serial ports as a member of the group dialout, and this machine has none." \
            "Add that group, and give it the ports with a udev rule."
    fi

    keys=keys.yaml
    [ -f $keys ] || keys=/dev/null # authentication is off, but the unit still loads the file
    mkdir -p "$CONFIG"
    put 600 $keys "$CONFIG/keys.yaml"
    put 644 agent.yaml "$CONFIG/agent.yaml"
    put 644 "$SERVICE" "$UNIT"
    remove_port_units
    if has_ports; then
        for name in $PORT_UNITS; do
            put 644 "$name" "/etc/systemd/system/$name"
        done
    fi
    put 755 install.sh "$PREFIX/install.sh"
    ln -sfn "$venv" "$PREFIX/venv.new"
    mv -fT "$PREFIX/venv.new" "$PREFIX/venv"

    systemctl daemon-reload
    systemctl --quiet enable "$SERVICE"
    sync
    if ! timeout 120 systemctl restart "$SERVICE"; then
        journalctl --unit "$SERVICE" --lines 8 --output cat --no-pager >&2 || :
        fail "the daemon is installed but did not start. systemd keeps trying; see: journalctl -u opf-agent"
    fi
    echo "$("$venv/bin/opf-agent" --version) is running"
}

uninstall_daemon() {
    if [ -f "$UNIT" ]; then
        systemctl --quiet disable --now "$SERVICE"
    fi
    remove_port_units
    rm -f "$UNIT" "$CONFIG/agent.yaml" "$CONFIG/keys.yaml" "$CONFIG/agent.yaml.new" "$CONFIG/keys.yaml.new"
    rm -f "$PREFIX/venv" "$PREFIX/venv.new" "$PREFIX/install.sh"
    remove_unused_venvs
    rmdir "$CONFIG" 2>/dev/null || :
    systemctl daemon-reload
    systemctl reset-failed "$SERVICE" 2>/dev/null || :
    echo "edge-opf is uninstalled"
}

exec </dev/null
case "$*" in
"")
    cd "$(dirname "$0")"
    check_python
    check_bundle
    take_charge
    install_daemon
    ;;
--uninstall)
    take_charge
    uninstall_daemon
    ;;
-h | --help) echo "$USAGE" ;;
*)
    echo "$USAGE" >&2
    exit 2
    ;;
esac
