#!/bin/sh
# Install Debian's Chromium for the browser tests, if it is missing and that takes no password.
# Where it cannot be installed the tests are skipped, except in CI.
set -u

found() { command -v chromium >/dev/null || command -v chromium-browser >/dev/null; }

install() {
    "$@" apt-get update -qq && "$@" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends chromium fonts-dejavu-core >/dev/null
}

found && exit 0
if command -v apt-get >/dev/null; then
    if [ "$(id -u)" = 0 ]; then
        echo "Installing Chromium for the browser tests."
        install env
    elif sudo -n true 2>/dev/null; then
        echo "Installing Chromium for the browser tests."
        install sudo -n
    fi
fi
found && exit 0
if [ -n "${CI:-}" ]; then
    echo "Chromium is missing and could not be installed. CI does not skip the browser tests." >&2
    exit 1
fi
echo "Chromium is missing and could not be installed, so the browser tests will be skipped."
echo "To run them, install it (on Debian: sudo apt-get install chromium)."
