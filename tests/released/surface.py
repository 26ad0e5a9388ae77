"""What programs can rely on, as facts: a name, and a few words on what it is.

`python.json` and `commands.json` hold the facts of the first release. Never edit or remove one.
"""

import dataclasses
import enum
import inspect
import json
import re
from pathlib import Path

import anyio
import click

import rtubus
import rtubus.sim

REQUIRED = "required"
BEHIND_A_DEVICE = ("programs", "timer", "clock", "events", "haccp")
NOT_MADE_BY_USERS = {"Bus", "Device", "PollStream", "Profile", "RunningPlant", "sim.Port"}
PROTOCOLS = {
    f"__{name}__"
    for name in ("enter", "exit", "aenter", "aexit", "iter", "aiter", "anext", "len", "bool")
}


def released(name):
    return json.loads(Path(__file__).with_name(f"{name}.json").read_text("utf-8"))


def breaks(old, new):
    """What a program written against the facts `old` would trip over in `new`."""
    found = [
        f"{name}: was {fact}, is {new.get(name, 'gone')}"
        for name, fact in old.items()
        if new.get(name) != fact
    ]
    for name in new.keys() - old.keys():
        owner, _, argument = name.rpartition(" ")
        if argument and owner in old and new[name].endswith(REQUIRED):
            found.append(f"{name}: is new, and required")
    return found


def python_facts():
    facts = {}
    for prefix, module in (("", rtubus), ("sim.", rtubus.sim)):
        for name in module.__all__:
            made_by_users = prefix + name not in NOT_MADE_BY_USERS
            facts |= facts_of(prefix + name, getattr(module, name), made_by_users)
    device = anyio.run(_a_device)
    for name in BEHIND_A_DEVICE:
        facts |= _members(f"Device.{name}", type(getattr(device, name)))
    return facts


def facts_of(name, thing, made_by_users=True):
    if not inspect.isclass(thing):
        return _call(name, thing)
    facts = {name: "class"}
    for base in thing.__mro__[1:-1]:
        if base.__module__ == "builtins" or base.__name__ in rtubus.__all__ + rtubus.sim.__all__:
            facts[f"{name}<{base.__name__}>"] = "base class"
    if issubclass(thing, enum.Enum):
        return facts | {f"{name}.{key}": repr(m.value) for key, m in thing.__members__.items()}
    if issubclass(thing, tuple):
        facts[f"{name}[:]"] = ", ".join(thing._fields)
    if made_by_users and (issubclass(thing, tuple) or inspect.isfunction(thing.__init__)):
        facts |= _call(f"{name}()", thing)
    return facts | _members(name, thing)


def command_facts(group):
    context = click.Context(group, **group.context_settings)
    facts = _command("rtubus", group, context)
    for name in group.list_commands(context):
        facts |= _command(name, group.get_command(context, name), context)
    return facts


async def _a_device():
    async with rtubus.open_bus(rtubus.sim.Line([], baud=9600), baud=9600) as bus:
        return bus.device(1, "km5")


def _members(name, cls):
    """A field, a property and an attribute are all a "value", since callers cannot tell."""
    facts = {}
    for own in reversed(cls.__mro__):
        if own.__module__ in ("builtins", "typing", "abc"):
            continue
        code = getattr(vars(own).get("__init__"), "__code__", None)
        source = inspect.getsource(code) if code and Path(code.co_filename).is_file() else ""
        targets = " ".join(re.findall(r"^ +(self\.[^=(\n]*)=", source, re.MULTILINE))
        values = [*re.findall(r"self\.(\w+)", targets), *inspect.get_annotations(own), *vars(own)]
        for key in values:
            member = getattr(cls, key, None)
            if key in PROTOCOLS:
                facts[f"{name}.{key}"] = "protocol"
            elif key.startswith("_"):
                continue
            elif inspect.isfunction(member) or inspect.ismethod(member):
                facts |= _call(f"{name}.{key}", member)
            else:
                facts[f"{name}.{key}"] = "value"
    return facts


def _call(name, function):
    facts = {name: "async call" if inspect.iscoroutinefunction(function) else "call"}
    factories = {}
    if dataclasses.is_dataclass(function):
        factories = {field.name: field.default_factory for field in dataclasses.fields(function)}
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, each in enumerate(parameters):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            facts[f"{name} {'*' if each.kind is each.VAR_POSITIONAL else '**'}"] = "any"
            continue
        kind = "keyword" if each.kind is each.KEYWORD_ONLY else f"{each.kind.description} {place}"
        factory = factories.get(each.name)
        default = factory() if callable(factory) else each.default
        shown = REQUIRED if default is each.empty else f"default {_shown(default)}"
        facts[f"{name} {each.name}"] = f"{kind}, {shown}"
    return facts


def _shown(value):
    text = repr(value)
    return f"a {type(value).__name__}" if " at 0x" in text else text


def _command(name, command, context):
    facts = {name: "command"}
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.get_params(context):
        info = each.to_info_dict()
        default = REQUIRED if each.required else f"default {_shown(info['default'])}"
        if each in arguments:
            keys, kind = [f"#{arguments.index(each)}"], f"takes {each.nargs}"
        else:
            keys, kind = each.opts + each.secondary_opts, "flag" if each.is_flag else "option"
        kind += ", repeatable" * each.multiple + f", or ${each.envvar}" * bool(each.envvar)
        for key in keys:
            facts[f"{name} {key}"] = f"{kind}, {default}"
            facts |= {f"{name} {key}={word}": "choice" for word in info["type"].get("choices", ())}
    return facts
