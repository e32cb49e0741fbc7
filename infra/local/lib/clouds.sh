# shellcheck shell=bash
# What takes the place of AWS, Cloudflare and Slack.

# Every AWS variable is overridden, so that nothing can reach a real account or a metadata address.
offline_aws() {
    printf '%s\n' AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test AWS_REGION=us-east-1 \
        AWS_DEFAULT_REGION=us-east-1 AWS_EC2_METADATA_DISABLED=true AWS_CONFIG_FILE=/dev/null \
        AWS_SHARED_CREDENTIALS_FILE=/dev/null "AWS_ENDPOINT_URL=$1"
}

start_ministack() {
    local port offline variable
    python_tools ministack ministack==1.5.33 aws-sam-translator==1.115.0
    if is_running ministack; then port=$(port_of ministack); else port=$(claim_port ministack 14566); fi
    mapfile -t offline < <(offline_aws "http://127.0.0.1:$port")
    # Functions inherit this environment, so it starts empty. The listeners default to every address.
    is_running ministack || launch ministack env -i "PATH=$PATH" "HOME=$STATE" "${offline[@]}" \
        BIND_HOST=127.0.0.1 MINISTACK_HOST=127.0.0.1 "GATEWAY_PORT=$port" IOT_MTLS_ENABLED=0 SFTP_ENABLED=0 \
        LAMBDA_EXECUTOR=local "$TOOLS/python/ministack/bin/ministack"
    await ministack curl -fs --noproxy '*' "http://127.0.0.1:$port/_ministack/health"
    for variable in "${offline[@]}"; do echo "export $variable"; done
    echo 'unset AWS_PROFILE AWS_SESSION_TOKEN' "${!AWS_ENDPOINT_URL_@}"
}

# ask_emulator SERVICE PATH [CURL_ARGUMENT...]
ask_emulator() {
    curl -fsS --noproxy '*' --aws-sigv4 "aws:amz:$AWS_REGION:$1" --user test:test "${@:3}" "$AWS_ENDPOINT_URL/$2"
}

# It starts nothing: a test runs the SAM CLI's own library with this Python.
start_sam() {
    need_sam
    offer FRESHET_TEST_SAM_PYTHON "$TOOLS/python/sam/bin/python"
}

start_stand_ins() {
    local url
    is_running stand-ins ||
        launch stand-ins "${CARGO_TARGET_DIR:-$ROOT/target}/debug/freshet-stand-ins" "$(claim_port stand-ins 18787)"
    url=http://127.0.0.1:$(port_of stand-ins)
    await stand-ins curl -fs --noproxy '*' "$url/purged"
    printf 'export %s\n' "STAND_INS_URL=$url" "CLOUDFLARE_API_URL=$url/client/v4" CLOUDFLARE_ZONE_ID=local-zone \
        CLOUDFLARE_API_TOKEN=local-token "SLACK_WEBHOOK_URL=$url/slack"
}
