# shellcheck shell=bash
# The browser for the console's tests, and a proxy to put before it.

# It starts nothing: each test runs a driver of its own.
start_chromium() {
    need chromium chromium-driver
    offer FRESHET_TEST_CHROMIUM "$(command -v chromium)"
}

# It starts nothing either.
start_nginx() {
    need nginx-light
    offer FRESHET_TEST_NGINX "$(nginx_bin)"
}
