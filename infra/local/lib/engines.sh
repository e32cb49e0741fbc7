# shellcheck shell=bash
# OpenSearch and Elasticsearch, from the minimal servers that their vendors publish for Maven, and the
# newest OpenSearch from conda-forge.

OPENSEARCH=2.19.6
OPENSEARCH_NEWEST=3.5
ELASTICSEARCH=8.19.4
ELASTICSEARCH_NEWEST=9.2.0

unpack_engine() {
    local name=$1 zip
    zip=$(maven_artifact "$2" "$3")
    need unzip
    rm -rf "${STATE:?}/$name" "$STATE/$name.unpacked"
    unzip -q "$zip" -d "$STATE/$name.unpacked"
    mv "$STATE/$name.unpacked"/* "$STATE/$name"
    rmdir "$STATE/$name.unpacked"
    chmod +x "$STATE/$name"/bin/*
}

add_opensearch_module() {
    local name=$1 class=$2 jar folder=$STATE/opensearch/modules/$1
    jar=$(maven_artifact "org.opensearch.plugin:$name:$OPENSEARCH:jar" "$3")
    mkdir -p "$folder"
    cp "$jar" "$folder"
    printf '%s\n' "name=$name" "description=$name" "version=$OPENSEARCH" "opensearch.version=$OPENSEARCH" \
        java.version=11 "classname=$class" >"$folder/plugin-descriptor.properties"
}

launch_engine() {
    local name=$1 variables=$2 port=$3 heap=$4 java=$5 options=
    shift 5
    # A test is over before the JVM's optimising compiler has repaid its time.
    is_for_benchmarks || options='-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m'
    server_folder "$name"
    launch "$name" "${AS_SERVER[@]}" env "${variables}_JAVA_HOME=$java" \
        "${variables}_JAVA_OPTS=-Xms$heap -Xmx$heap $options" "$STATE/$name/bin/${name%-newest}" \
        -Ediscovery.type=single-node -Enetwork.host=127.0.0.1 -Ecluster.routing.allocation.disk.threshold_enabled=false \
        "-Ehttp.port=$(claim_port "$name" "$port")" "-Etransport.port=$(claim_port "$name-transport" $((port + 100)))" "$@"
}

start_opensearch() {
    need default-jre-headless
    if [ ! -f "$STATE/opensearch/installed" ]; then
        unpack_engine opensearch "org.opensearch.distribution.integ-test-zip:opensearch:$OPENSEARCH:zip" \
            71d6d8b1c637f3faecda0752b184b1cc526fc6eaad59ec1408c6327bb00b9293
        add_opensearch_module analysis-common org.opensearch.analysis.common.CommonAnalysisPlugin \
            187378844d92a043b935038f9ae168f7812f686b1c1c7128f8b97731baff8a1a
        add_opensearch_module mapper-extras-client org.opensearch.index.mapper.MapperExtrasPlugin \
            4a486870432b71a190dca3aaba91f1fba58837e4a4146b2982e8a938164a9a34
        touch "$STATE/opensearch/installed"
    fi
    is_running opensearch || launch_engine opensearch OPENSEARCH 19200 2g "$(java_home)"
    local url
    url=http://127.0.0.1:$(port_of opensearch)
    await opensearch curl -fs --noproxy '*' "$url/_cluster/health?wait_for_status=yellow&timeout=1s"
    offer ELASTICSEARCH_URL "$url"
}

# It needs Java 21, which comes from conda-forge with it.
start_opensearch_newest() {
    local home=$STATE/opensearch-newest programs=$TOOLS/conda/opensearch url knn
    conda_tools opensearch "opensearch=$OPENSEARCH_NEWEST.0" openjdk=21
    if [ ! -f "$home/installed" ]; then
        rm -rf "$home"
        cp -r "$programs/libexec/opensearch" "$home"
        mkdir -p "$home/plugins"
        touch "$home/installed"
    fi
    if [ ! -d "$home/plugins/opensearch-knn" ]; then
        need unzip
        knn=$(maven_artifact "org.opensearch.plugin:opensearch-knn:$OPENSEARCH_NEWEST.0.0:zip" \
            99fdf3ac9ef95974e276298b83a58532bf21ba13bd5fd96a4b59465b7e613309)
        stop opensearch-newest
        unzip -q "$knn" -d "$home/plugins/opensearch-knn"
    fi
    is_running opensearch-newest || launch_engine opensearch-newest OPENSEARCH 19600 1g "$programs/lib/jvm"
    url=http://127.0.0.1:$(port_of opensearch-newest)
    await opensearch-newest curl -fs --noproxy '*' "$url/_cluster/health?wait_for_status=yellow&timeout=1s"
    offer FRESHET_TEST_NEWEST_ENGINE_URL "$url"
}

# Users with the privileges that docs/settings.md lists, and one that lacks some. They share the first one's password.
add_limited_users() {
    local config=$1 user hash names='names: ["freshet_test_*-c", "freshet_test_*-c-*"]'
    hash=$(sed -n 's/^freshet://p' "$config/users")
    for user in indexer searcher without_monitor; do
        echo "$user:$hash" >>"$config/users"
        echo "$user:$user" >>"$config/users_roles"
    done
    cat >"$config/roles.yml" <<ROLES
indexer:
  cluster: [monitor]
  indices: [{$names, privileges: [all]}]
searcher:
  indices: [{$names, privileges: [read, view_index_metadata]}]
without_monitor:
  indices: [{$names, privileges: [all]}]
ROLES
}

# With TLS and a password. It lacks the stemmers and `rank_feature`, so it cannot hold the Openverse mapping.
# launch_elasticsearch NAME VERSION SHA256 PORT JAVA_HOME VARIABLE
launch_elasticsearch() {
    local name=$1 version=$2 checksum=$3 port=$4 java=$5 variable=$6 home=$STATE/$1 url
    if [ ! -f "$home/installed" ]; then
        unpack_engine "$name" "org.elasticsearch.distribution.integ-test-zip:elasticsearch:$version:zip" "$checksum"
        make_certificates
        cp "$STATE/tls/server.key" "$STATE/tls/server.crt" "$home/config"
        ES_JAVA_HOME=$java "$home/bin/elasticsearch-users" useradd freshet -p local-only -r superuser >&2
        touch "$home/installed"
    fi
    grep -q '^indexer:' "$home/config/users" || add_limited_users "$home/config"
    is_running "$name" || launch_engine "$name" ES "$port" 1g "$java" -Expack.security.enabled=true \
        -Expack.security.http.ssl.enabled=true -Expack.security.http.ssl.key=server.key \
        -Expack.security.http.ssl.certificate=server.crt
    url=https://freshet:local-only@localhost:$(port_of "$name")
    await "$name" curl -fs --noproxy '*' --cacert "$STATE/tls/ca.crt" \
        "$url/_cluster/health?wait_for_status=yellow&timeout=1s"
    offer "$variable" "$url"
}

start_elasticsearch() {
    need default-jre-headless
    launch_elasticsearch elasticsearch "$ELASTICSEARCH" 553088b4c0f60f04d7c63da609aaeae372c483159f4fb8013599e91233aab0de \
        19400 "$(java_home)" FRESHET_TEST_ELASTICSEARCH_URL
}

# It takes the newest OpenSearch's Java 21.
start_elasticsearch_newest() {
    conda_tools opensearch "opensearch=$OPENSEARCH_NEWEST.0" openjdk=21
    launch_elasticsearch elasticsearch-newest "$ELASTICSEARCH_NEWEST" \
        bf44938a0490ba2a303d39c9cb64b38963dd08c812ce93e10816e878585bcb6b \
        19800 "$TOOLS/conda/opensearch/lib/jvm" FRESHET_TEST_NEWEST_ELASTICSEARCH_URL
}

# A peer in the benchmark. conda-forge has no later version.
start_meilisearch() {
    local url
    conda_tools meilisearch meilisearch=1.5.1
    mkdir -p "$STATE/meilisearch"
    is_running meilisearch || launch meilisearch "$TOOLS/conda/meilisearch/bin/meilisearch" --no-analytics \
        --db-path meilisearch/data --dump-dir meilisearch/dumps --http-addr "127.0.0.1:$(claim_port meilisearch 17700)"
    url=http://127.0.0.1:$(port_of meilisearch)
    await meilisearch curl -fs --noproxy '*' "$url/health"
    echo "export FRESHET_TEST_MEILISEARCH_URL=$url"
}
