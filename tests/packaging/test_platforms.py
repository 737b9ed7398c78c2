"""On each platform, kubedag asks only for releases that have a wheel there."""

import re
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.testbed.machine import ROOT

LOCKS = ["cli", "runner", "server", "dev"]
INTEL_MAC = ("darwin", "x86_64")
# The platforms of the wheels of aquaproj-aqua 2.63.0.post0 on PyPI, for both glibc and musl.
WITH_AQUA_WHEEL = [("linux", "x86_64"), ("linux", "aarch64"), ("darwin", "arm64")]
WITHOUT_AQUA_WHEEL = [INTEL_MAC, ("linux", "armv7l"), ("linux", "s390x")]
# The last release with a wheel for Intel Macs on PyPI, and the first without one.
INTEL_MAC_CUTOFFS = {"cryptography": ("48.0.1", "49.0.0"), "bcrypt": ("5.0.0", "5.1.0")}


def read_requirements(source):
    if source == "pyproject":
        return tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return re.findall(r"^\w[^\\\n]*", (ROOT / f"locks/{source}.txt").read_text(), re.MULTILINE)


def requirements_on(platform, source, name):
    """Return the requirements for one package that an installer would apply on a platform."""
    system, machine = platform
    environment = {"sys_platform": system, "platform_machine": machine}
    requirements = [Requirement(line.strip()) for line in read_requirements(source)]
    named = [requirement for requirement in requirements if requirement.name == name]
    return [
        requirement
        for requirement in named
        if not requirement.marker or requirement.marker.evaluate(environment)
    ]


@pytest.mark.parametrize("source", ["pyproject", *LOCKS])
def test_aqua_is_installed_only_where_it_has_a_wheel(source):
    for platform in WITH_AQUA_WHEEL:
        assert requirements_on(platform, source, "aquaproj-aqua"), platform
    for platform in WITHOUT_AQUA_WHEEL:
        assert not requirements_on(platform, source, "aquaproj-aqua"), platform


@pytest.mark.parametrize("source", ["pyproject", *LOCKS])
def test_gotpl_is_installed_everywhere(source):
    for platform in WITH_AQUA_WHEEL + WITHOUT_AQUA_WHEEL:
        assert requirements_on(platform, source, "gotpl"), platform


@pytest.mark.parametrize("name", INTEL_MAC_CUTOFFS)
@pytest.mark.parametrize("source", ["pyproject", *LOCKS])
def test_only_an_intel_mac_is_held_at_the_last_release_with_a_wheel_for_it(source, name):
    last_with_wheel, first_without_wheel = INTEL_MAC_CUTOFFS[name]
    [on_intel_mac] = requirements_on(INTEL_MAC, source, name)
    assert last_with_wheel in on_intel_mac.specifier
    assert first_without_wheel not in on_intel_mac.specifier
    for platform in WITH_AQUA_WHEEL:
        assert on_intel_mac not in requirements_on(platform, source, name), platform
