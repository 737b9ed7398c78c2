"""What a DAGRun's parameters look like to its steps."""

SHOWS_JSON = (
    "params: {count: 1, items: '', other: x}\nsteps: [{run: printenv DAG_PARAMS_JSON, output: ALL}]"
)


async def test_values_that_are_not_text_keep_their_types_beside_the_defaults(tenant, node):
    run = await tenant.run(SHOWS_JSON, params={"count": 3, "items": [1, 2]})
    await node.complete(run)
    assert (await run.status())["outputs"] == {"ALL": '{"count":3,"items":[1,2],"other":"x"}'}


async def test_json_cannot_bring_values_past_the_checks_of_params(tenant):
    run = await tenant.run(SHOWS_JSON, params={"count": "3"}, paramsJson='{"count":3,"more":1}')
    await run.wait_until_finished("Failed", "InvalidDAG")
    assert "paramsJson" in (await run.condition())["message"]
    assert await run.pods() == []
