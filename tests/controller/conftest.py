import pytest

from hopweave_lab.harness.servers import redis_server
from tests.controller.driver import driver_on


@pytest.fixture(scope="module")
def redis_url(tmp_path_factory):
    with redis_server(tmp_path_factory.mktemp("redis")) as server:
        yield server.url


@pytest.fixture
async def driver(redis_url):
    async with driver_on(redis_url) as driver:
        yield driver
