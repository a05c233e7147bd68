"""What programs can rely on. `python tests/surface.py` prints it for the simstudy that is on the path."""

import contextlib
import inspect
import io
import json

import typer
from pydantic import BaseModel

import simstudy
from simstudy.cli import app
from simstudy.config import schema
from simstudy.mse import mse_estimators


def _parameters(function):
    """Each one's default, with its position if it may be given by position."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {
        item.name: [None if item.kind is item.KEYWORD_ONLY else position, _plain(item.default)]
        for position, item in enumerate(found)
    }


def _plain(value):
    return (
        "required"
        if value is inspect.Parameter.empty
        else repr(value)
        if isinstance(value, str | int | float | tuple | None)
        else "..."
    )


def surface(methods):
    found = {f"method {name}": _parameters(simstudy.get_method(name)) for name in methods}
    for name in (name for name in simstudy.__all__ if name != "__version__"):
        item = getattr(simstudy, name)
        found[name] = _parameters(item) if inspect.isfunction(item) else {}
        if inspect.isclass(item) and not issubclass(item, Exception):
            for member in {*dir(item), *getattr(item, "__dataclass_fields__", ())}:
                if not member.startswith("_"):
                    value = getattr(item, member, None)
                    found[f"{name}.{member}"] = _parameters(value) if inspect.isfunction(value) else {}
    found["Estimate"] = _parameters(simstudy.Estimate)
    for name, section in vars(schema).items():
        if inspect.isclass(section) and issubclass(section, BaseModel):
            fields = section.model_fields.items()
            found[f"config {name}"] = {
                key: [None, "required" if item.is_required() else _plain(item.default)] for key, item in fields
            }
    for kind in mse_estimators().values():  # their options stand beside the common ones
        found["config MseConfig"] = {
            key: [None, "()" if item.is_required() else _plain(item.default)] for key, item in kind.model_fields.items()
        } | found["config MseConfig"]
    for name, command in typer.main.get_command(app).commands.items():
        found[f"command {name}"] = {
            item.opts[0]: [None, "required" if item.required else _plain(item.default)] for item in command.params
        }
    return found


if __name__ == "__main__":
    from simstudy.cli import list_methods

    with contextlib.redirect_stdout(listed := io.StringIO()):
        list_methods(None)
    names = [line.partition(":")[0] for line in listed.getvalue().splitlines() if line[:1].islower()]
    print(
        "{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(surface(names).items()))
        + "\n}"
    )
