from tests.envtest.node import node as node
from tests.envtest.server import server as server
