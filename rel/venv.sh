# Sourced by rel/start and rel/test, which set $root to the checkout. Prints only to stderr.

venv=$root/.venv

fail() {
    printf '%s: %s\n' "$0" "$*" >&2
    exit 1
}

is_recent_python() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' >/dev/null 2>&1
}

# Sets $python.
find_python() {
    if [ -n "${PYTHON:-}" ]; then
        python=$PYTHON
        is_recent_python "$python" || fail "PYTHON=$python is not Python 3.11 or later"
        return
    fi
    for python in python3 python python3.15 python3.14 python3.13 python3.12 python3.11; do
        if is_recent_python "$python"; then return; fi
    done
    fail "found no Python 3.11 or later on the PATH; install one, or name it with PYTHON=/path/to/python"
}

create_venv() {
    echo "Creating $venv" >&2
    "$python" -m venv --clear "$venv" >/dev/null 2>&1 && return
    # Debian packages ensurepip apart from Python, but a pip outside the venv can fill it.
    "$python" -m venv --clear --without-pip "$venv" >&2 || fail "cannot create $venv"
    "$python" -m pip --python "$venv/bin/python" install --quiet pip >&2 ||
        fail "$python has no usable ensurepip or pip; on Debian or Ubuntu: apt-get install python3-venv"
}

# ensure_venv runtime|dev: install the checkout into .venv, unless this setup.cfg is already installed.
ensure_venv() {
    # A venv holds absolute paths, so one that was moved or copied with its checkout is made again.
    if is_in_place && is_installed "$1"; then return; fi
    find_python
    (
        # Nodes started together share the venv. The lock lasts until this subshell closes descriptor 9.
        "$python" -c 'import fcntl; fcntl.flock(9, fcntl.LOCK_EX)'
        if ! is_in_place; then
            create_venv
            printf '%s\n' "$root" >"$venv/checkout"
        fi
        is_installed "$1" || install_checkout "$1"
    ) 9<"$root/rel/venv.sh"
}

is_in_place() {
    [ -x "$venv/bin/python" ] && [ "$(cat "$venv/checkout" 2>/dev/null)" = "$root" ]
}

is_installed() {
    [ "$(cat "$venv/$1.cfg" 2>/dev/null)" = "$(cat "$root/setup.cfg")" ]
}

install_checkout() {
    echo "Installing WeirMQ and its $1 dependencies" >&2
    if [ "$1" = dev ]; then target='.[dev]'; else target=.; fi
    (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e "$target") >&2 ||
        fail "pip could not install the dependencies; its reasons are above"
    cp "$root/setup.cfg" "$venv/runtime.cfg"
    cp "$root/setup.cfg" "$venv/$1.cfg"
}
