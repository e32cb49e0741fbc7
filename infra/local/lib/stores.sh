# shellcheck shell=bash
# Postgres, PgBouncer and Redis.

# A throwaway authority and a certificate for `localhost`, and a second authority that signed nothing.
make_certificates() {
    local folder=$STATE/tls name key=(-newkey rsa:2048 -nodes)
    [ ! -f "$folder/server.crt" ] || return 0
    mkdir -p "$folder"
    for name in ca wrong-ca; do
        openssl req -x509 "${key[@]}" -days 3650 -subj "/CN=freshet local $name" \
            -keyout "$folder/$name.key" -out "$folder/$name.crt" 2>/dev/null
    done
    openssl req "${key[@]}" -subj /CN=localhost -keyout "$folder/server.key" 2>/dev/null |
        openssl x509 -req -days 3650 -CA "$folder/ca.crt" -CAkey "$folder/ca.key" -set_serial 1 \
            -extfile <(echo subjectAltName=DNS:localhost) -out "$folder/server.crt" 2>/dev/null
    chmod 600 "$folder/server.key"
    server_folder tls
}

# launch_postgres NAME PROGRAM_FOLDER PORT [OPTION...]
launch_postgres() {
    local name=$1 bin=$2 port=$3
    shift 3
    # A killed server loses nothing by this. Only a crash of the machine could.
    is_for_benchmarks || set -- "$@" -c fsync=off -c full_page_writes=off -c shared_buffers=64MB
    if ! is_running "$name"; then
        make_certificates
        server_folder "$name"
        if [ ! -f "$STATE/$name/PG_VERSION" ]; then
            (cd "$STATE" && "${AS_SERVER[@]}" "$bin/initdb" -D "$name" -U postgres -A trust -E UTF8 \
                --no-locale --no-sync >"$name.log")
        fi
        launch "$name" "${AS_SERVER[@]}" "$bin/postgres" -D "$name" -h 127.0.0.1 -k '' \
            -p "$(claim_port "$name" "$port")" -N 300 -c shared_buffers=512MB -c max_wal_size=4GB -c wal_level=logical \
            -c ssl=on -c "ssl_cert_file=$STATE/tls/server.crt" -c "ssl_key_file=$STATE/tls/server.key" "$@"
    fi
    await "$name" "$bin/pg_isready" -h 127.0.0.1 -p "$(port_of "$name")" -U postgres -d postgres
}

start_postgres() {
    need postgresql
    launch_postgres postgres "$(postgres_bin)" 15432
    offer DATABASE_URL "postgres://postgres@127.0.0.1:$(port_of postgres)/postgres"
    offer FRESHET_TEST_POSTGRES_PORT "$(port_of postgres)"
    offer FRESHET_TEST_POSTGRES_PROGRAMS "$(postgres_bin)"
    offer FRESHET_TEST_CERTIFICATES "$STATE/tls"
}

start_postgres_newest() {
    conda_tools postgres postgresql=18 pgvector=0.8 postgis=3.6
    launch_postgres postgres-newest "$TOOLS/conda/postgres/bin" 15532
    offer FRESHET_TEST_NEWEST_DATABASE_URL "postgres://postgres@127.0.0.1:$(port_of postgres-newest)/postgres"
    offer FRESHET_TEST_NEWEST_POSTGRES_PROGRAMS "$TOOLS/conda/postgres/bin"
    # For the tests that upgrade a server of their own.
    need postgresql
    offer FRESHET_TEST_OLDEST_POSTGRES_PROGRAMS "$(postgres_bin)"
    # The lowest that freshet supports, for what its log prints.
    conda_tools postgres-14 postgresql=14
    offer FRESHET_TEST_POSTGRES_14_PROGRAMS "$TOOLS/conda/postgres-14/bin"
}

# It is no server: the tests run its migrations.
start_alembic() {
    python_tools alembic alembic==1.20.1 sqlalchemy==2.1.10 psycopg2-binary==2.9.12
    offer FRESHET_TEST_ALEMBIC "$TOOLS/python/alembic/bin/alembic"
}

start_pgbouncer() {
    need pgbouncer
    start_postgres
    if ! is_running pgbouncer; then
        echo '"postgres" ""' >"$STATE/pgbouncer.users"
        cat >"$STATE/pgbouncer.ini" <<INI
[databases]
* = host=127.0.0.1 port=$(port_of postgres)
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = $(claim_port pgbouncer 16432)
unix_socket_dir =
auth_type = trust
auth_file = pgbouncer.users
pool_mode = transaction
server_round_robin = 1
INI
        launch pgbouncer "${AS_SERVER[@]}" "$(pgbouncer_bin)" pgbouncer.ini
    fi
    await pgbouncer "$(postgres_bin)/pg_isready" -h 127.0.0.1 -p "$(port_of pgbouncer)" -U postgres -d postgres
    offer FRESHET_TEST_PGBOUNCER_PORT "$(port_of pgbouncer)"
}

redis_answers() { [ "$(redis-cli -h 127.0.0.1 -p "$(port_of "$1")" ping)" = PONG ]; }

start_redis() {
    need redis-server
    if ! is_running redis; then
        make_certificates
        launch redis redis-server --bind 127.0.0.1 --port "$(claim_port redis 16379)" --dir "$STATE" \
            --save '3600 1' --tls-port "$(claim_port redis-tls 16479)" --tls-auth-clients no \
            --tls-cert-file "$STATE/tls/server.crt" --tls-key-file "$STATE/tls/server.key"
    fi
    await redis redis_answers redis
    offer REDIS_URL "redis://127.0.0.1:$(port_of redis)"
    offer FRESHET_TEST_REDIS_TLS_PORT "$(port_of redis-tls)"
}

cluster_is_ready() { redis-cli -h 127.0.0.1 -p "$(port_of "$1")" cluster info | grep -q cluster_state:ok; }

start_redis_cluster() {
    local node nodes=(cluster-1 cluster-2 cluster-3) addresses=()
    need redis-server
    if ! { is_running cluster-1 && is_running cluster-2 && is_running cluster-3; }; then
        for node in "${nodes[@]}"; do
            stop "$node"
            rm -f "$STATE/$node.conf"
            launch "$node" redis-server --bind 127.0.0.1 --port "$(claim_port "$node" 17001)" --dir "$STATE" \
                --save '' --dbfilename "$node.rdb" --cluster-enabled yes --cluster-config-file "$node.conf"
            await "$node" redis_answers "$node"
            addresses+=("127.0.0.1:$(port_of "$node")")
        done
        redis-cli --cluster create "${addresses[@]}" --cluster-yes >/dev/null
    fi
    for node in "${nodes[@]}"; do await "$node" cluster_is_ready "$node"; done
    offer FRESHET_TEST_REDIS_CLUSTER_URL "redis://127.0.0.1:$(port_of cluster-1)"
}
