# shellcheck shell=bash
# Finds what the local services need, and installs what is missing.

postgres_bin() {
    local initdb
    initdb=$(find /usr/lib/postgresql -name initdb 2>/dev/null | sort -V | tail -n 1)
    [ -n "$initdb" ] || initdb=$(command -v initdb) || return 1
    dirname "$initdb"
}

# The search engines do not start on Java 25, which may be the first on the path.
java_home() {
    local home
    for home in "${JAVA_HOME:-}" /usr/lib/jvm/* /Library/Java/JavaVirtualMachines/*/Contents/Home; do
        if [ -x "$home/bin/java" ] && grep -Eqs '^JAVA_VERSION="(17|21)[."]' "$home/release"; then
            echo "$home"
            return
        fi
    done
    return 1
}

pgbouncer_bin() { PATH=$PATH:/usr/sbin command -v pgbouncer; }

nginx_bin() { PATH=$PATH:/usr/sbin command -v nginx; }

has() {
    case $1 in
    postgresql) postgres_bin ;;
    postgresql-client) command -v psql ;;
    default-jre-headless) java_home ;;
    chromium-driver) command -v chromedriver ;;
    maven) command -v mvn ;;
    procps) command -v ps ;;
    build-essential) command -v cc ;;
    pgbouncer) pgbouncer_bin ;;
    nginx-light) nginx_bin ;;
    ruby-jwt) ruby -e 'require "jwt"' ;;
    python3-venv) python3 -c 'import ensurepip' ;;
    *) type -P "$1" ;;
    esac >/dev/null 2>&1
}

# Runs a command while no other script installs with apt or pip. CI runs several side by side.
in_turn() {
    if has flock; then
        (flock 9 && "$@" 9>&-) 9>"$TOOLS/install.lock"
    else
        "$@"
    fi
}

need() {
    local package
    for package in "$@"; do has "$package" || in_turn install_packages "$@"; done
}

install_packages() {
    local package missing=() sudo=()
    for package in "$@"; do has "$package" || missing+=("$package"); done
    [ "${#missing[@]}" -gt 0 ] || return 0
    has apt-get || die "install these first (Debian's names; Java must be 17 or 21): ${missing[*]}"
    say "Installing with apt-get: ${missing[*]}"
    if [ "$(id -u)" != 0 ]; then
        has sudo || die "there is no sudo here; as root, run: apt-get install ${missing[*]}"
        sudo=(sudo)
    fi
    "${sudo[@]}" apt-get update -qq >&2
    for package in "${!missing[@]}"; do
        if [ "${missing[package]}" = default-jre-headless ]; then
            missing[package]=$(apt-cache pkgnames openjdk- | grep -Ex 'openjdk-(17|21)-jre-headless' | sort | tail -n 1)
        fi
    done
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# maven_artifact GROUP:NAME:VERSION:TYPE SHA256 prints the path of the checked file.
maven_artifact() {
    local group name version type file
    IFS=: read -r group name version type <<<"$1"
    file=$HOME/.m2/repository/${group//.//}/$name/$version/$name-$version.$type
    if [ ! -f "$file" ]; then
        need maven
        say "Downloading $name $version with Maven"
        (cd "$TOOLS" && JAVA_HOME=$(java_home) mvn -B -q dependency:get -Dtransitive=false \
            "-Dmaven.repo.local=$HOME/.m2/repository" "-Dartifact=$1" >&2) || die "Maven could not fetch $1"
    fi
    [ "$(openssl dgst -sha256 -r "$file" | cut -d ' ' -f 1)" = "$2" ] ||
        die "$file has the wrong SHA-256; delete it and try again"
    echo "$file"
}

# python_tools NAME REQUIREMENT... keeps each set apart, because their pins conflict.
python_tools() {
    local folder=$TOOLS/python/$1
    shift
    need python3-venv
    is_installed "$folder" "$*" || in_turn install_python_tools "$folder" "$@"
    PATH=$PATH:$folder/bin
}

is_installed() { [ "$(cat "$1/installed" 2>/dev/null)" = "$2" ]; }

install_python_tools() {
    local folder=$1
    shift
    ! is_installed "$folder" "$*" || return 0
    say "Installing with pip, into $folder: $*"
    python3 -m venv --clear "$folder"
    "$folder/bin/pip" install -q --no-compile "$@" >&2
    echo "$*" >"$folder/installed"
}

# conda_tools NAME PACKAGE... installs programs from conda-forge into $TOOLS/conda/NAME.
conda_tools() {
    local folder=$TOOLS/conda/$1
    shift
    ! is_installed "$folder" "$*" || return 0
    has micromamba || die "this needs micromamba, to install $* from conda-forge; install it, and put it on the path"
    say "Installing with micromamba, into $folder: $*"
    rm -rf "$folder"
    # Copies, because the servers' user may be unable to follow links into this user's cache.
    micromamba create -q -y --always-copy -p "$folder" --override-channels -c conda-forge "$@" >&2
    echo "$*" >"$folder/installed"
}

# node_packages FOLDER installs what its lock file names.
node_packages() {
    need npm
    [ "$1/node_modules" -nt "$1/package-lock.json" ] || (cd "$1" && npm ci --no-audit --no-fund >&2)
}

need_cargo_lambda() {
    python_tools cargo-lambda cargo-lambda==1.9.2 ziglang==0.17.1
    # cargo-lambda finds zig through the first Python on the path.
    PATH=$TOOLS/python/cargo-lambda/bin:$PATH
}

need_sam() {
    python_tools sam aws-sam-cli==1.170.0 cfn-lint-serverless==0.3.6
    PATH=$TOOLS/python/sam/bin:$PATH
    # SAM has no switch for its weekly update check; a check dated 2100 stops it.
    export SAM_CLI_TELEMETRY=0 __SAM_CLI_APP_DIR=$TOOLS/sam
    mkdir -p "$__SAM_CLI_APP_DIR"
    echo '{"lastVersionCheck": 4102444800.0, "telemetryEnabled": false}' >"$__SAM_CLI_APP_DIR/metadata.json"
}
