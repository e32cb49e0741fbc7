# shellcheck shell=bash
# The browser for the tests of the console and of search pages, what those pages use, and a proxy.

# It starts nothing: each test runs a driver of its own.
start_chromium() {
    need chromium chromium-driver
    # For axe-core.
    node_packages "$ROOT/infra/cli/console"
    offer FRESHET_TEST_CHROMIUM "$(command -v chromium)"
}

# InstantSearch, and the libraries that the manual makes tokens with.
start_search_clients() {
    node_packages "$ROOT/examples/search-page"
    python_tools jwt PyJWT==2.10.1
    need ruby ruby-jwt
    offer FRESHET_TEST_JWT_PYTHON "$TOOLS/python/jwt/bin/python"
}

# It starts nothing either.
start_nginx() {
    need nginx-light
    offer FRESHET_TEST_NGINX "$(nginx_bin)"
}
