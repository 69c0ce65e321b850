import itertools

import pytest
from control_plane import ControlPlane
from node import Node
from shop import Shop

NUMBERS = itertools.count()


@pytest.fixture(scope="session")
def plane(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("plane")) as plane:
        yield plane


@pytest.fixture(scope="session")
def node(plane, tmp_path_factory):
    return Node(plane, tmp_path_factory.mktemp("node"))


@pytest.fixture
def api(plane):
    return plane.namespace(f"shop-{next(NUMBERS)}")


@pytest.fixture
def shop(api, node):
    with Shop(api, node) as shop:
        yield shop
