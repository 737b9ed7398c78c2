"""`git.checkout`: clones a repository, or brings a clone up to date."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.files import read_text
from kubedag_runner.system.git import Credentials, Git, environment, without_login
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.fields import Filled, Text, matching

_MAX_KEY = 1024 * 1024
_PROTOCOLS = "file:git:http:https:ssh"


class Checkout(Action):
    repository: Annotated[str, AfterValidator(matching(r"[^-\s].*", "a repository"))] = Field(
        description="A URL or a path."
    )
    path: Filled = Field(description="Where the clone is.")
    ref: Annotated[Text, AfterValidator(matching(r"(\w[^\s:^~*?\[\\]*)?", "a ref"))] = Field(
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
    def _has_one_login(self) -> Self:
        if sum(map(bool, (self.token, self.password, self.ssh_key_path))) > 1:
            raise ValueError("give one of token, password and ssh_key_path")
        return self

    async def run(self, running: StepContext) -> None:
        path, key = running.path(self.path), self.ssh_key_path
        url = self.repository if ":" in self.repository else str(running.path(self.repository))
        key = read_text(running.path(key), _MAX_KEY) if key and "PRIVATE KEY" not in key else key
        login = Credentials(
            self.username,
            (self.token or self.password).strip(),
            key,
            self.ssh_passphrase,
            self.known_hosts,
        )
        is_new = not (path / ".git").exists()
        if is_new and path.exists() and any(path.iterdir()):
            raise KubedagError(f"{path} is neither empty nor a Git repository.")
        path.mkdir(parents=True, exist_ok=True)
        with environment(url, login, _PROTOCOLS) as env:
            git = Git(path, {**running.launch.env, **env})
            if is_new:
                await git("init", "--quiet")
                await git("remote", "add", "origin", url)
            elif (origin := await git("config", "--default=", "--get", "remote.origin.url")) != url:
                raise KubedagError(
                    f"{path} is a clone of another repository: {without_login(origin)}."
                )
            before, commit = await git.commit_of("HEAD"), await self._fetch(git)
            await git("checkout", "--quiet", "--detach", *["--force"] * self.force, commit)
        result = {
            "path": str(path),
            "ref": self.ref,
            "commit": commit,
            "cloned": not before,
            "changed": commit != before,
        }
        running.values.declared |= {name: as_text(value) for name, value in result.items()}
        running.launch.stdout(
            as_text({"operation": "checkout"} | result).encode(errors="replace") + b"\n"
        )

    async def _fetch(self, git: Git) -> str:
        fetch = [
            "fetch",
            "--quiet",
            "--force",
            *([f"--depth={self.depth}"] if self.depth else ["--tags"]),
            "origin",
        ]
        name = re.sub(r"^(refs/remotes/)?origin/", "", self.ref) or "HEAD"
        try:
            await git(*fetch, name)
        except KubedagError:
            # A server gives out no commit by the start of its name.
            if not re.fullmatch("[0-9a-f]{4,64}", name):
                raise
            await git(*fetch)
        else:
            name = "FETCH_HEAD"
        if not (commit := await git.commit_of(name)):
            raise KubedagError(f'{without_login(self.repository)} has no commit "{self.ref}".')
        return commit
