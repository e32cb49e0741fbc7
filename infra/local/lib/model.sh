# shellcheck shell=bash
# A real model on this machine's CPU: all-MiniLM-L6-v2 from Hugging Face, served by Ollama.

MODEL=all-minilm-l6-v2
MODEL_SOURCE=sentence-transformers/all-MiniLM-L6-v2
MODEL_WEIGHTS_SHA256=53aa51172d142c89d9012cce15ae4d6cc0ca6895895114379cacb4fab128d9db
MODEL_FILES=(config.json model.safetensors modules.json tokenizer.json tokenizer_config.json special_tokens_map.json 1_Pooling/config.json)

sha256_of() { openssl dgst -sha256 -r "$1" | cut -d ' ' -f 1; }

download_model() {
    local folder=$1 file
    ! is_installed "$folder" "$MODEL_SOURCE" || return 0
    say "Downloading $MODEL_SOURCE (90 MB, Apache-2.0) from Hugging Face, into $folder"
    for file in "${MODEL_FILES[@]}"; do
        curl -fsSL --create-dirs -o "$folder/$file" "${HF_ENDPOINT:-https://huggingface.co}/$MODEL_SOURCE/resolve/main/$file"
    done
    [ "$(sha256_of "$folder/model.safetensors")" = "$MODEL_WEIGHTS_SHA256" ] ||
        die "$folder/model.safetensors has the wrong SHA-256; delete it and try again"
    echo "$MODEL_SOURCE" >"$folder/installed"
}

# Through its API, since `ollama create` leaves out the files in subfolders.
add_model_to_ollama() {
    local folder=$1 url=$2 file digest files='{}'
    for file in "${MODEL_FILES[@]}"; do
        digest=sha256:$(sha256_of "$folder/$file")
        curl -fsS --noproxy '*' -X POST -T "$folder/$file" "$url/api/blobs/$digest"
        files=$(jq --arg file "$file" --arg digest "$digest" '.[$file] = $digest' <<<"$files")
    done
    curl -fsS --noproxy '*' "$url/api/create" -d "{\"model\": \"$MODEL\", \"stream\": false, \"files\": $files}" >/dev/null
}

start_model() {
    local folder=$TOOLS/models/$MODEL url
    need curl jq openssl
    conda_tools ollama 'ollama=0.24.0=cpu*'
    download_model "$folder"
    mkdir -p "$STATE/ollama"
    # The proxy leads nowhere, so it cannot reach its makers' servers.
    is_running ollama || launch ollama env "HOME=$STATE/ollama" "OLLAMA_HOST=127.0.0.1:$(claim_port ollama 21434)" \
        OLLAMA_NO_CLOUD=1 OLLAMA_KEEP_ALIVE=-1 HTTPS_PROXY=http://127.0.0.1:1 "$TOOLS/conda/ollama/bin/ollama" serve
    url=http://127.0.0.1:$(port_of ollama)
    await ollama curl -fs --noproxy '*' "$url/api/version"
    [[ $(curl -fsS --noproxy '*' "$url/api/tags") == *"$MODEL"* ]] || add_model_to_ollama "$folder" "$url"
    # The first request loads it.
    curl -fsS --noproxy '*' "$url/v1/embeddings" -d "{\"model\": \"$MODEL\", \"input\": \"test\"}" >/dev/null
    printf 'export %s\n' "EMBEDDING_URL=$url/v1" EMBEDDING_API_KEY= "FRESHET_TEST_MODEL=$MODEL"
}
