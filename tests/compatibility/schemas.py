"""Flattens a JSON Schema into facts, so that two versions of it can be compared as sets."""


def allowed(schema, root=None, path="", references=()):
    """Return each field that a schema has, with each of its types and enumerated values.

    A later version may add to these, and must not lose one. References are followed, so the names
    of definitions are free to change.
    """
    facts = set()
    for node, node_path in _walk(schema, root or schema, path, references):
        facts.add(node_path)
        types = node.get("type", [])
        facts |= {f"{node_path}: {name}" for name in ([types] if isinstance(types, str) else types)}
        facts |= {f"{node_path} = {value!r}" for value in node.get("enum", [])}
    return facts


def required(schema, root=None, path=""):
    """Return each field that must be given. A later version must not add one to an old object."""
    return {
        (node_path, name)
        for node, node_path in _walk(schema, root or schema, path, ())
        for name in node.get("required", [])
    }


def newly_required(old, new, old_root=None, new_root=None):
    """Return the fields that `new` requires, and `old` did not, in an object that `old` has."""
    old_paths = allowed(old, old_root)
    added = required(new, new_root) - required(old, old_root)
    return {f"{path}.{name}" for path, name in added if path in old_paths}


def _walk(node, root, path, references):
    if not isinstance(node, dict):
        return
    yield node, path
    reference = node.get("$ref")
    if reference and reference not in references:
        target = root
        for key in reference.removeprefix("#").split("/")[1:]:
            target = target[key]
        yield from _walk(target, root, path, (*references, reference))
    for name, field in node.get("properties", {}).items():
        yield from _walk(field, root, f"{path}.{name}", references)
    yield from _walk(node.get("items"), root, f"{path}[]", references)
    yield from _walk(node.get("additionalProperties"), root, f"{path}.*", references)
    for keyword in ("anyOf", "oneOf", "allOf"):
        for alternative in node.get(keyword, []):
            yield from _walk(alternative, root, path, references)
    yield from _walk(node.get("then"), root, path, references)
