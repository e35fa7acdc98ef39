#!/usr/bin/env bash
# Usage: install-packages.sh PACKAGE...
# Installs Debian packages for their programs alone. Debian starts and enables a service when it
# installs one, so this script forbids the start, and then disables every service of the new
# packages, dependencies included. Services that were there before are left as they are.
set -euo pipefail

say() { echo "install-packages: $*" >&2; }

if ! command -v apt-get >/dev/null; then
    say "install your system's equivalent of: $*"
    exit 1
fi
if ((EUID != 0)); then
    say "using sudo to install $*"
    exec sudo "$BASH" "$0" "$@"
fi

export DEBIAN_FRONTEND=noninteractive PATH="$PATH:/usr/sbin:/sbin"
install=(apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends --no-remove)
# Packages ask this program whether they may start, stop or restart a service.
policy=/usr/sbin/policy-rc.d
saved_policy=$policy.before-tidegate
deny_all=$'#!/bin/sh\n# Temporary, from Tidegate\'s install-packages.sh.\nexit 101'

restore_policy() {
    if [[ -f $policy && $(<"$policy") == "$deny_all" ]]; then rm "$policy"; fi
    if [[ -e $saved_policy || -L $saved_policy ]]; then mv "$saved_policy" "$policy"; fi
}

# Disables the service that a package's file defines, if it defines one.
disable_service() {
    local name=${1##*/}
    # The developer's own unit may have the same name.
    if grep -qxF -e "$name" -e "$name.service" <<<"$enabled_before"; then return; fi
    if [[ $1 =~ ^/etc/init\.d/[^/]+$ ]] && compgen -G "/etc/rc[2-5S].d/S??$name" >/dev/null; then
        update-rc.d "$name" disable
    elif [[ $1 =~ /lib/systemd/(system|user)/[^/]+$ ]] && grep -qs '^\[Install\]' "$1"; then
        command -v systemctl >/dev/null || return 0
        systemctl --quiet "--${BASH_REMATCH[1]/user/global}" disable "$name"
    fi
}

clean_up() {
    local status=$? package file
    trap '' INT TERM HUP PIPE
    set +e
    restore_policy || status=1
    for package in $new; do
        while read -r file; do
            disable_service "$file" || { say "could not disable $file" && status=1; }
        done < <(dpkg-query --listfiles "$package" 2>/dev/null)
        case $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) in
        unpacked | half-*) say "$package is half installed. Purge it, or apt may start it later." ;;
        esac
    done
    exit "$status"
}

# One run at a time, so that none saves another's policy as the original.
exec 9>/run/lock/tidegate-install-packages
flock 9
restore_policy # In case an earlier run was killed outright.

say "about to install $*"
apt-get -qq update
# An upgrade has its old version in brackets after the name.
new=$("${install[@]}" --simulate "$@" | awk '$1 == "Inst" && $3 !~ /^\[/ { print $2 }' | xargs)
say "new packages, with dependencies: ${new:-none}"
say "none of their services will be started or left enabled"
"${install[@]}" --download-only "$@"
enabled_before=$(systemctl --root=/ list-unit-files --state=enabled 2>/dev/null | cut -d' ' -f1) || true

trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM
if [[ -e $policy || -L $policy ]]; then mv "$policy" "$saved_policy"; fi
echo "$deny_all" >"$policy"
chmod 755 "$policy"
# In a session of its own, so that Ctrl-C takes effect only when dpkg is done. A package that was
# left half installed would start its service the next time that apt ran.
setsid --wait "${install[@]}" "$@" </dev/null 9>&-
