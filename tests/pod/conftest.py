from tests.envtest.runner import node as node
from tests.envtest.server import server as server
