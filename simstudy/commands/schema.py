"""The command `schema`: the JSON Schema of config files, which editors use for completion and checking."""

import json
from typing import Any

from simstudy.config.schema import Config
from simstudy.mse import mse_estimators
from simstudy.plugins.catalogue import load_catalogue
from simstudy.plugins.options import option_schema

SCHEMA_NAME = "simstudy.schema.json"


def config_schema() -> str:
    """Return the JSON Schema of a config as text, including the options of every built-in method and MSE estimator."""
    schema = Config.model_json_schema()
    methods = load_catalogue().methods
    mse = schema["$defs"]["MseConfig"]
    mse["properties"]["method"] = {"enum": list(mse_estimators())}
    mse["additionalProperties"] = False
    for mse_estimator in mse_estimators().values():
        mse["properties"] = mse_estimator.model_json_schema()["properties"] | mse["properties"]
    schema["required"].remove("name")
    schema["required"].remove("population")  # listed scenarios may each bring their own
    estimator = schema["$defs"]["EstimatorConfig"]
    estimator["properties"]["method"] = {"anyOf": [{"enum": list(methods)}, {"type": "string"}]}
    estimator["properties"]["mse"]["anyOf"].append(mse["properties"]["method"])
    estimator["properties"]["variants"] = {"type": "array", "items": {"type": "string"}}
    estimator["allOf"] = [
        {"if": {"properties": {"method": {"const": name}}}, "then": {"properties": option_schema(method)}}
        for name, method in methods.items()
    ]
    return (
        json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema", **_widen_types(schema)}, indent=1) + "\n"
    )


def _widen_types(node: Any) -> Any:
    """Return a copy of a JSON Schema that also accepts a number in place of text, and one item in place of a list.

    The config loader accepts both, so an editor must not mark them as errors.
    """
    if isinstance(node, list):
        return [_widen_types(item) for item in node]
    if not isinstance(node, dict):
        return node
    wider = {key: _widen_types(value) for key, value in node.items()}
    if node.get("type") == "string" and "enum" not in node:
        wider["type"] = ["string", "number"]
    elif node.get("type") == "array" and node.get("items", {}).get("type") in ("string", "number"):
        wider["type"] = ["array", node["items"]["type"]]
    return wider
