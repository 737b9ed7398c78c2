"""Parses references to action packages, and applies a namespace's rules to them."""

import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, Self
from urllib.parse import unquote

MANIFEST_FILE = "dagu-action.yaml"

_GITHUB_URL = "https://github.com"
_LOCAL_SOURCE = "local"

_PART = r"[A-Za-z0-9_][A-Za-z0-9_.-]*"
_HOST = r"[A-Za-z0-9][A-Za-z0-9.-]*"
_SEGMENT = r"\.?[A-Za-z0-9_](?:[A-Za-z0-9_.-]|%20)*"
_PATH = rf"~?{_SEGMENT}(?:/{_SEGMENT})*/?"
_URL = re.compile(rf"(?:https?://|git://|ssh://(?:{_PART}@)?)({_HOST}(?::\d+)?)/({_PATH})")
_SCP_STYLE_URL = re.compile(rf"{_PART}@({_HOST}):/?({_PATH})")
_SCHEMELESS_URL = re.compile(rf"({_HOST}\.[A-Za-z]+)/({_PART}/{_PATH})")
_COMMIT = re.compile("[0-9a-f]{40}|[0-9a-f]{64}")
_MAX_VERSION_CHARS = 200
# Each pattern that a version must not match, and how the error describes it.
_UNSAFE_VERSIONS = (
    (r"^-", 'begin with "-"'),
    (r"\s", "hold white space"),
    (r"\.\.", 'hold ".."'),
    (r"[^A-Za-z0-9_./+-]", "hold a character that means something to Git or a shell"),
    (r"(^|/)\.", "have a hidden segment"),
    (r"\.lock(/|$)", 'have a segment that ends in ".lock"'),
    (r"^/|//|[/.]$", 'have an empty segment, or end in "."'),
)


def is_package(action: object) -> bool:
    """Return whether a step's `action` names a package, and not a built-in or custom action."""
    return isinstance(action, str) and ("@" in action or action.startswith("source:"))


def check_version(version: str) -> str:
    """Return a tag, branch or commit if it is safe to pass to Git, or raise ValueError."""
    if not 0 < len(version) <= _MAX_VERSION_CHARS:
        raise ValueError(
            f"a version is needed, of up to {_MAX_VERSION_CHARS} characters: "
            "a tag, a branch or a commit"
        )
    for pattern, description in _UNSAFE_VERSIONS:
        if re.search(pattern, version):
            raise ValueError(f'the version "{version}" must not {description}')
    return version


def is_commit(version: str) -> bool:
    """Return whether the version is a full SHA-1 or SHA-256 commit ID."""
    return bool(_COMMIT.fullmatch(version))


class Remote(NamedTuple):
    """Identifies a Git repository."""

    url: str
    source: str
    """Its name as `host/path`, which is the same over HTTPS and SSH."""


def parse_remote(target: str) -> Remote | None:
    """Parse a Git URL, `user@host:path` or `host/org/repo`. Return None for anything else."""
    for pattern in (_URL, _SCP_STYLE_URL, _SCHEMELESS_URL):
        match = pattern.fullmatch(target)
        if match:
            host = match[1].lower()
            path = match[2].rstrip("/").removesuffix(".git")
            url = f"https://{target}" if pattern is _SCHEMELESS_URL else target
            return Remote(url, f"{host}/{path}")
    return None


@dataclass(frozen=True, slots=True)
class PackageReference:
    """Names a package: a version of a Git repository at `url`, or a local folder at `path`."""

    text: str
    """The reference as it was written."""
    version: str
    url: str = ""
    path: str = ""
    source: str = _LOCAL_SOURCE
    """The repository as `host/path`, whichever protocol reaches it."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse `name@version`, `owner/repo@version` or `source:...`, or raise ValueError."""
        location = text.removeprefix("source:")
        target, separator, version = location.rpartition("@")
        # The "@" of `git@host:path` does not start a version.
        if not separator or _SCP_STYLE_URL.fullmatch(location):
            target = location
            version = ""
        if not text.startswith("source:"):
            target = _expand_github_shorthand(target, text)
        remote = parse_remote(target)
        if remote:
            return cls(text, check_version(version), remote.url, source=remote.source)
        path = _parse_local_path(target)
        return cls(text, check_version(version) if separator else "", path=path)


def _expand_github_shorthand(target: str, reference_text: str) -> str:
    """Return the URL of `owner/repo`, or of a bare name, which is one of Dagu's own actions."""
    if not re.fullmatch(rf"({_PART}/)?{_PART}", target):
        raise ValueError(
            f'"{reference_text}" names no action. Write name@version, owner/repo@version or '
            "source:target@version"
        )
    repository = target if "/" in target else f"dagucloud/{target}"
    return f"{_GITHUB_URL}/{repository}"


def _parse_local_path(target: str) -> str:
    path = unquote(target.removeprefix("file://")) if target.startswith("file://") else target
    if not path or path.startswith("-") or ":" in path or not path.isprintable():
        raise ValueError(
            "the source is neither a path nor a plain Git URL over HTTPS or SSH. "
            'It cannot begin with "-" or hold a login'
        )
    return path


@dataclass(frozen=True)
class PackageRules:
    """Holds a namespace's `actions` settings, as they are stored in a run's plan."""

    github_mirror: str = ""
    allowed_sources: list[str] | None = None
    require_commit: bool = False
    credentials: dict[str, str] = field(default_factory=dict)
    """The name of a Secret for each glob of sources."""

    @classmethod
    def from_plan(cls, data: dict[str, Any]) -> Self:
        """Read the rules from a plan, and ignore unknown fields."""
        known = {name: value for name, value in data.items() if name in cls.__dataclass_fields__}
        return cls(**known)

    def find_violation(self, reference: PackageReference) -> str | None:
        """Return why the namespace forbids this package, or None if it is allowed."""
        if not self._allows_source(reference.source):
            return f'"{reference.source}" is not in the Namespace\'s actions.allowedSources.'
        if self.require_commit and reference.url and not is_commit(reference.version):
            return (
                "the Namespace has actions.requireCommit. Give the whole commit in place of "
                f'"{reference.version}".'
            )
        return None

    def fetch_url(self, reference: PackageReference) -> str:
        """Return the URL to fetch from, which for GitHub is the mirror's if there is one."""
        if self.github_mirror and reference.source.startswith("github.com/"):
            repository = reference.source.removeprefix("github.com/")
            return f"{self.github_mirror.rstrip('/')}/{repository}.git"
        return reference.url

    def secret_for(self, reference: PackageReference) -> str | None:
        """Return the name of the first Secret whose glob matches the repository."""
        for pattern, secret_name in self.credentials.items():
            if fnmatchcase(reference.source, pattern):
                return secret_name
        return None

    def _allows_source(self, source: str) -> bool:
        if self.allowed_sources is None:
            return True
        return any(fnmatchcase(source, pattern) for pattern in self.allowed_sources)
