"""Implements `git.checkout`."""

import os
import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import print_line
from kubedag_runner.system.files import read_text
from kubedag_runner.system.git import Credentials, Git, git_environment, strip_url_credentials
from kubedag_runner.system.lfs import find_lfs_pointers
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.fields import NonBlank, Text, require_pattern

_MAX_KEY_BYTES = 1024 * 1024
_ALLOWED_PROTOCOLS = "file:git:http:https:ssh"
_COMMIT_PREFIX = "[0-9a-f]{4,64}"


class Checkout(Action):
    """Clones a repository, or brings a clone up to date, and checks out one commit."""

    repository: Annotated[str, AfterValidator(require_pattern(r"[^-\s].*", "a repository"))] = (
        Field(description="A URL or a path.")
    )
    path: NonBlank = Field(description="Where the clone is.")
    ref: Annotated[Text, AfterValidator(require_pattern(r"(\w[^\s:^~*?\[\\]*)?", "a ref"))] = Field(
        "", description="A branch, a tag or a commit. The default is the repository's."
    )
    depth: int = Field(0, ge=0, description="How many commits to fetch. 0 is all.")
    force: bool = Field(False, description="Discards local changes that are in the way.")
    token: Text = Field("", description="For HTTPS.")
    username: Text = Field("", description="For HTTPS or SSH.")
    password: Text = Field("", description="For HTTPS.")
    ssh_key_path: Text = Field("", description="A private key's path, or the key itself.")
    ssh_passphrase: Text = Field("", description="For that key.")
    known_hosts: Text = Field("", description="The host's key, as `ssh-keyscan` prints it.")

    @model_validator(mode="after")
    def _check_one_login(self) -> Self:
        logins = [login for login in (self.token, self.password, self.ssh_key_path) if login]
        if len(logins) > 1:
            raise ValueError("give one of token, password and ssh_key_path")
        return self

    async def run(self, context: StepContext) -> None:
        path = context.path(self.path)
        url = self._repository_url(context)
        credentials = self._credentials(context)
        is_new_clone = not (path / ".git").exists()
        if is_new_clone and path.exists() and any(path.iterdir()):
            raise KubedagError(f"{path} is neither empty nor a Git repository.")
        path.mkdir(parents=True, exist_ok=True)

        with git_environment(url, credentials, _ALLOWED_PROTOCOLS) as git_env:
            git = Git(path, {**context.launch.env, **context.network, **git_env})
            if is_new_clone:
                await git("init", "--quiet")
                await git("remote", "add", "origin", url)
            else:
                await _check_origin(git, path, url)
            previous_commit = await git.resolve_commit("HEAD")
            commit = await self._fetch_commit(git)
            force_flags = ["--force"] if self.force else []
            await git("checkout", "--quiet", "--detach", *force_flags, commit)
            lfs_files = await git.output("ls-files", "-z", ":(attr:filter=lfs)")
        pointers = find_lfs_pointers(path, map(os.fsdecode, lfs_files.split(b"\0")))
        if pointers:
            context.scope.warn(
                f"git.checkout does not fetch Git LFS files, so {pointers[0]} is only a pointer. "
                "Run `git lfs pull` in an image that has it."
            )

        result = {
            "path": str(path),
            "ref": self.ref,
            "commit": commit,
            "cloned": not previous_commit,
            "changed": commit != previous_commit,
        }
        context.values.declared |= {name: as_text(value) for name, value in result.items()}
        if not self.ref:
            del result["ref"]
        print_line(context, as_text({"operation": "checkout", **result}))

    def _repository_url(self, context: StepContext) -> str:
        is_local_path = ":" not in self.repository
        return str(context.path(self.repository)) if is_local_path else self.repository

    def _credentials(self, context: StepContext) -> Credentials:
        ssh_key = self.ssh_key_path
        is_path = ssh_key and "PRIVATE KEY" not in ssh_key
        if is_path:
            ssh_key = read_text(context.path(ssh_key), _MAX_KEY_BYTES)
        password = (self.token or self.password).strip()
        return Credentials(self.username, password, ssh_key, self.ssh_passphrase, self.known_hosts)

    async def _fetch_commit(self, git: Git) -> str:
        """Fetch `ref` from the origin, and return the commit that it names."""
        extent = f"--depth={self.depth}" if self.depth else "--tags"
        fetch = ["fetch", "--quiet", "--force", extent, "origin"]
        ref = re.sub(r"^(refs/remotes/)?origin/", "", self.ref) or "HEAD"
        try:
            await git(*fetch, ref)
            revision = "FETCH_HEAD"
        except KubedagError:
            if not re.fullmatch(_COMMIT_PREFIX, ref):
                raise
            # A server does not resolve an abbreviated commit, so fetch every branch to find it.
            await git(*fetch)
            revision = ref
        commit = await git.resolve_commit(revision)
        if not commit:
            raise KubedagError(
                f'{strip_url_credentials(self.repository)} has no commit "{self.ref}".'
            )
        return commit


async def _check_origin(git: Git, path: Path, url: str) -> None:
    origin = await git("config", "--default=", "--get", "remote.origin.url")
    if origin != url:
        raise KubedagError(
            f"{path} is a clone of another repository: {strip_url_credentials(origin)}."
        )
