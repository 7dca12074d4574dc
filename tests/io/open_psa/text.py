"""Shorthand for writing Open-PSA files."""


def tag(element, *children, **attributes):
    written = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{element}{written}>{''.join(children)}</{element}>\n"


def events(*names):
    return "".join(tag("basic-event", name=name) for name in names)


def gate(name, *children, **attributes):
    return tag("define-gate", *children, name=name, **attributes)


def basic_event(name, probability=0.01, **attributes):
    return tag("define-basic-event", tag("float", value=probability), name=name, **attributes)


def formula(term):
    """A number, "t" for the mission time, or a tuple of an operation and its arguments."""
    if isinstance(term, tuple):
        return tag(term[0], *map(formula, term[1:]))
    return tag("system-mission-time") if term == "t" else tag("float", value=term)


def tree(*definitions, name="FT"):
    return tag("define-fault-tree", *definitions, name=name)


def save(path, *definitions):
    path.write_text('<?xml version="1.0"?>\n' + tag("opsa-mef", *definitions), encoding="utf-8")
    return path
