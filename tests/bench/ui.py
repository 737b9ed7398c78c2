"""The web UI, from opening an address until what the page is for is in view."""

from concurrent.futures import ThreadPoolExecutor

from kubedag.cluster import kinds
from tests.bench.cluster import team
from tests.bench.figures import Figure, medians, timed
from tests.bench.local import chain_of
from tests.cluster import rest
from tests.cluster.kubernetes_api import create_object, list_objects
from tests.conftest import eventually
from tests.manifests import manifest
from tests.testbed import browser


def fill(ours, count):
    def create(number):
        create_object(
            kinds.DAGS,
            manifest("DAG", f"flow-{number}", ours.name, {"steps": [{"run": "true"}]}),
        )

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(create, range(count)))
    eventually(
        lambda: all("status" in dag for dag in list_objects(kinds.DAGS, ours.name)), 600, pause=5
    )


def ui_pages():
    with team() as small, team() as large, browser.chromium() as chromium:
        page = browser.new_page(chromium, rest.address())
        page.goto("/")
        browser.sign_in(page, rest.global_admin())

        def opening(path, selector, text):
            def load():
                page.goto(path, wait_until="commit")
                shown = "([s, t]) => [...document.querySelectorAll(s)].some((e) => e.textContent.endsWith(t))"
                while not page.evaluate(shown, [selector, text]):
                    page.wait_for_timeout(10)

            return timed(load)

        def timed_run(spec, last_line):
            (run := small.run(spec)).wait_until_stored()
            return opening(
                run.path.replace("/namespaces", "/ns").replace("dag-runs", "runs"),
                ".log span",
                last_line,
            )

        steps = [timed_run(chain_of(count), str(count - 1)) for count in (3, 1000)]
        logs = [
            timed_run({"steps": [{"run": f"seq -f 'line number %.0f' {count}"}]}, f"number {count}")
            for count in (10, 100_000)
        ]
        few, many = medians(*steps, rounds=5)
        yield Figure("The page of a run of 1,000 steps", many, "one of 3 steps", few, 3)
        few, many = medians(*logs, rounds=5)
        yield Figure("The page of a log of 100,000 lines", many, "one of 10 lines", few, 3)
        fill(small, 1)
        fill(large, 5000)
        few, many = medians(
            *(opening(f"/ns/{each.name}/dags", "a", "flow-0") for each in (small, large)), rounds=5
        )
        yield Figure("The list of 5,000 DAGs", many, "that of 5", few, 3)


BENCHMARKS = [ui_pages]
