"""Prints what `sam local` would give each function's container, by the SAM CLI's own library.

Usage: resolve.py TEMPLATE ENV_VARS_FILE PATH_AND_QUERY
"""

import json
import sys
from pathlib import Path
from typing import Any

from flask import Flask, request
from samcli.commands.local.lib.local_lambda import LocalLambdaRunner
from samcli.lib.providers.api_provider import ApiProvider
from samcli.lib.providers.sam_function_provider import SamFunctionProvider
from samcli.lib.providers.sam_stack_provider import SamLocalStackProvider
from samcli.local.apigw.event_constructor import construct_v2_event_http


def containers(stacks: Any, folder: str, overrides: Any) -> dict[str, Any]:
    provider = SamFunctionProvider(stacks)
    runner = LocalLambdaRunner(None, provider, folder, folder, env_vars_values=overrides)
    found = {}
    for function in provider.get_all():
        config = runner.get_invoke_config(function)
        found[function.name] = {"code": config.code_abs_path, "variables": config.env_vars.resolve()}
    return found


def routes(stacks: Any) -> list[dict[str, Any]]:
    return [
        {"function": route.function_name, "path": route.path, "type": route.event_type}
        for route in ApiProvider(stacks).routes
    ]


def event_of(target: str) -> Any:
    """What `start-api` makes of a GET request."""
    app = Flask(__name__)
    app.add_url_rule("/<path:any_path>", "/<path:any_path>", lambda: "")
    with app.test_request_context(target):
        return construct_v2_event_http(request, 3000, [], route_key="$default")


def main() -> None:
    template, variables, target = sys.argv[1:]
    stacks, _ = SamLocalStackProvider.get_stacks(template)
    overrides = json.loads(Path(variables).read_text())
    functions = containers(stacks, str(Path(template).parent), overrides)
    json.dump({"functions": functions, "routes": routes(stacks), "event": event_of(target)}, sys.stdout)


main()
