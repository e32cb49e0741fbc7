# shellcheck shell=bash
# The browser for the console's tests.

# It starts nothing: each test runs a driver of its own.
start_chromium() {
    need chromium chromium-driver
    offer FRESHET_TEST_CHROMIUM "$(command -v chromium)"
}
