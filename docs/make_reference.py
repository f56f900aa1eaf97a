"""Write reference.md from the public names' signatures and docstrings."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import jaxseg

PAGE = Path(__file__).with_name("reference.md")


def _signature(function: Any) -> str:
    plain = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(plain))


def _markdown(docstring: str) -> str:
    parts = re.split(r"^(Args|Attributes|Returns|Example):\n", docstring, flags=re.MULTILINE)
    text = [parts[0]]
    for title, body in zip(parts[1::2], map(textwrap.dedent, parts[2::2]), strict=True):
        if title == "Example":
            text.append(f"```pycon\n{body.strip()}\n```")
        elif title == "Returns":
            text.append(f"Returns: {body}")
        else:
            text.append(re.sub(r"^([*\w]+):", r"- `\1`:", body, flags=re.MULTILINE))
    return "\n\n".join(part.strip() for part in text)


def _entry(name: str, member: Any, level: int) -> list[str]:
    text = [f"{'#' * level} {name}"]
    if (callable(member) and not inspect.isclass(member)) or member in (
        jaxseg.Monitor,
        jaxseg.Summary,
        jaxseg.simulate.Model,
    ):
        text.append(f"`{name}{_signature(member)}`")
    text.append(_markdown(inspect.getdoc(member) or ""))
    for inner, value in inspect.getmembers(member) if inspect.isclass(member) else ():
        documented = inspect.isroutine(value) or isinstance(value, property)
        documented &= not hasattr(tuple, inner)
        if documented and not inner.startswith("_") and inspect.getdoc(value):
            text += _entry(f"{name}.{inner}", value, level + 1)
    return text


def render() -> str:
    text = ["# Reference", "Made from the docstrings by `python docs/make_reference.py`."]
    for module in (jaxseg, jaxseg.online, jaxseg.weights, jaxseg.theory, jaxseg.simulate):
        text += [f"## {module.__name__}", module.__doc__.strip()]
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            if not inspect.ismodule(member := getattr(module, name)):
                text += _entry(name, member, 3)
    return "\n\n".join(text) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
