"""How a step names an action package, and what a namespace allows."""

import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, Self
from urllib.parse import unquote

GITHUB = "https://github.com"
LOCAL = "local"

_PART = r"[A-Za-z0-9_][A-Za-z0-9_.-]*"
_HOST = r"[A-Za-z0-9][A-Za-z0-9.-]*"
_SEGMENT = r"\.?[A-Za-z0-9_](?:[A-Za-z0-9_.-]|%20)*"
_PATH = rf"~?{_SEGMENT}(?:/{_SEGMENT})*/?"
_URL = re.compile(rf"(?:https?://|git://|ssh://(?:{_PART}@)?)({_HOST}(?::\d+)?)/({_PATH})")
_SCP = re.compile(rf"{_PART}@({_HOST}):/?({_PATH})")
_BARE = re.compile(rf"({_HOST}\.[A-Za-z]+)/({_PART}/{_PATH})")
_COMMIT = re.compile("[0-9a-f]{40}|[0-9a-f]{64}")
_UNSAFE = (
    (r"^-", 'begin with "-"'),
    (r"\s", "hold white space"),
    (r"\.\.", 'hold ".."'),
    (r"[^A-Za-z0-9_./+-]", "hold a character that means something to Git or a shell"),
    (r"(^|/)\.", "have a hidden segment"),
    (r"\.lock(/|$)", 'have a segment that ends in ".lock"'),
    (r"^/|//|[/.]$", 'have an empty segment, or end in "."'),
)


def is_package(action: object) -> bool:
    return isinstance(action, str) and ("@" in action or action.startswith("source:"))


def check_version(version: str) -> str:
    if not 0 < len(version) <= 200:
        raise ValueError(
            "a version is needed, of up to 200 characters: a tag, a branch or a commit"
        )
    for pattern, flaw in _UNSAFE:
        if re.search(pattern, version):
            raise ValueError(f'the version "{version}" must not {flaw}')
    return version


def is_commit(version: str) -> bool:
    return bool(_COMMIT.fullmatch(version))


def remote_of(target: str) -> tuple[str, str] | None:
    """A repository's URL, and its name as `host/path`."""
    if not (found := _URL.fullmatch(target) or _SCP.fullmatch(target) or _BARE.fullmatch(target)):
        return None
    source = f"{found[1].lower()}/{found[2].rstrip('/').removesuffix('.git')}"
    return f"https://{target}" if found.re is _BARE else target, source


@dataclass(frozen=True, slots=True)
class Reference:
    text: str
    version: str
    url: str = ""
    path: str = ""
    source: str = LOCAL
    """As `host/path`, whichever way it is reached."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises ValueError."""
        target, at, version = text.removeprefix("source:").rpartition("@")
        if not at or _SCP.fullmatch(f"{target}@{version}"):
            target, version = text.removeprefix("source:"), ""
        if not text.startswith("source:"):
            if not re.fullmatch(rf"({_PART}/)?{_PART}", target):
                raise ValueError(
                    f'"{text}" names no action. Write name@version, owner/repo@version or '
                    "source:target@version"
                )
            target = f"{GITHUB}/{target if '/' in target else f'dagucloud/{target}'}"
        if remote := remote_of(target):
            return cls(text, check_version(version), remote[0], source=remote[1])
        path = unquote(target.removeprefix("file://")) if target.startswith("file://") else target
        if not path or path.startswith("-") or ":" in path or not path.isprintable():
            raise ValueError(
                "the source is neither a path nor a plain Git URL over HTTPS or SSH. "
                'It cannot begin with "-" or hold a login'
            )
        return cls(text, check_version(version) if at else "", path=path)


@dataclass(frozen=True)
class PackageRules:
    """A namespace's settings, as a run's plan holds them."""

    github_mirror: str = ""
    allowed_sources: list[str] | None = None
    require_commit: bool = False
    credentials: dict[str, str] = field(default_factory=dict)
    """The Secret for each pattern of sources."""

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        return cls(**{k: v for k, v in data.items() if k in cls.__dataclass_fields__})

    def refusal(self, reference: Reference) -> str | None:
        allowed = self.allowed_sources
        if allowed is not None and not any(fnmatchcase(reference.source, each) for each in allowed):
            return f'"{reference.source}" is not in the Namespace\'s actions.allowedSources.'
        if self.require_commit and reference.url and not is_commit(reference.version):
            return (
                "the Namespace has actions.requireCommit. Give the whole commit in place of "
                f'"{reference.version}".'
            )
        return None

    def url_of(self, reference: Reference) -> str:
        if self.github_mirror and reference.source.startswith("github.com/"):
            repository = reference.source.removeprefix("github.com/")
            return f"{self.github_mirror.rstrip('/')}/{repository}.git"
        return reference.url

    def secret_for(self, reference: Reference) -> str | None:
        return next(
            (
                name
                for pattern, name in self.credentials.items()
                if fnmatchcase(reference.source, pattern)
            ),
            None,
        )
