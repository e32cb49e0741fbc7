# shellcheck shell=bash
# The state folder, and the processes and ports recorded in it.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../../.." && pwd)

say() { printf '%s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }

# Postgres and the search engines refuse to run as root.
AS_SERVER=()
if [ "$(id -u)" = 0 ]; then
    AS_SERVER=(setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups)
fi

if [ ! -d "$ROOT/.local" ]; then
    rm -f "$ROOT/.local"
    if "${AS_SERVER[@]}" test -x "$ROOT"; then
        mkdir -m 755 "$ROOT/.local"
    else
        # The servers' user cannot reach this checkout, as below root's home.
        ln -s "$(mktemp -d /var/tmp/freshet.XXXXXX)" "$ROOT/.local"
        chmod 755 "$ROOT/.local/"
    fi
fi
TOOLS=$(cd "$ROOT/.local" && pwd -P)
# A second set of servers, such as the one that the fault test restarts, has a folder of its own.
STATE=$TOOLS/${FRESHET_LOCAL_SET:-default}
# Only the benchmark's servers are set up as in production. The others trade safety and peak speed for a quick test.
is_for_benchmarks() { [ "${FRESHET_LOCAL_SET:-}" = bench ]; }
umask 022
mkdir -p "$STATE"

server_folder() {
    mkdir -p "$STATE/$1"
    if [ "${#AS_SERVER[@]}" -gt 0 ]; then chown -R nobody "$STATE/$1"; fi
}

start_date() { ps -o stat=,lstart= -p "$1" 2>/dev/null | awk '$1 !~ /^Z/ { $1 = ""; print }'; }

# Ticks since boot where the system has them, because the date that ps gives moves whenever the clock is set.
started_at() {
    if [ ! -r /proc/self/stat ]; then
        start_date "$1"
        return
    fi
    sed 's/.*) //' "/proc/$1/stat" 2>/dev/null | awk -v boot="$(cat /proc/sys/kernel/random/boot_id)" '$1 != "Z" { print boot, $20 }'
}

# The start time tells our process from a later one that was given the same id.
is_running() {
    local pid started
    [ -f "$STATE/$1.pid" ] || return 1
    { read -r pid && IFS= read -r started; } <"$STATE/$1.pid" || return 1
    # It had ended before its start was recorded.
    [ -n "$started" ] || return 1
    [ "$(started_at "$pid")" = "$started" ] || [ "$(start_date "$pid")" = "$started" ]
}

launch() {
    local name=$1
    shift
    (
        cd "$STATE" || exit
        set -m
        nohup "$@" </dev/null >>"$name.log" 2>&1 &
        printf '%s\n%s\n' "$!" "$(started_at "$!")" >"$name.pid"
    )
}

stop() {
    local name=$1 signal=${2:-TERM} pid tries=300
    if [[ $name/$signal == postgres*/TERM ]]; then signal=INT; fi # TERM waits for clients to leave
    if is_running "$name"; then
        read -r pid <"$STATE/$name.pid"
        kill -s "$signal" "$pid"
        while is_running "$name" && [ $((tries -= 1)) -gt 0 ]; do sleep 0.1; done
        if is_running "$name"; then kill -s KILL "$pid"; fi
    fi
    rm -f "$STATE/$name.pid"
}

await() {
    local name=$1 tries=600
    shift
    until "$@" >/dev/null 2>&1; do
        if ! is_running "$name" || [ $((tries -= 1)) = 0 ]; then
            tail -n 20 "$STATE/$name.log" >&2
            die "$name did not start; its log is $STATE/$name.log"
        fi
        sleep 0.2
    done
}

port_of() { cat "$STATE/$1.port"; }

is_listening() { (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

# Keeps the port of the last start where it can, so that exported variables stay true.
claim_port() {
    local name=$1 port=$2 tries=25
    if [ -f "$STATE/$name.port" ]; then
        port=$(port_of "$name")
        rm "$STATE/$name.port"
        # A server that was just killed may hold it a moment longer.
        while is_listening "$port" && [ $((tries -= 1)) -gt 0 ]; do sleep 0.2; done
    fi
    while is_listening "$port" || grep -qsx "$port" "$TOOLS"/*/*.port; do
        port=$((port + 1))
    done
    echo "$port" | tee "$STATE/$name.port"
}

# with_database ADDRESS NAME prints a Postgres address, in any of its forms, that leads to that database.
with_database() {
    case $1 in
    *://*\?*) echo "$1&dbname=$2" ;;
    *://*) echo "$1?dbname=$2" ;;
    *) echo "$1 dbname=$2" ;;
    esac
}
