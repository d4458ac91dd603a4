import re

import pytest

import orbitq


@pytest.fixture
def mm1():
    """A queue whose mean number is arrival / (service - arrival)."""
    return orbitq.loads(
        """
        [parameters]
        arrival = 1.0
        service = 2.0
        servers = 1
        [[arrivals]]
        rate = "arrival"
        [servers]
        count = "servers"
        service = { law = "exponential", rate = "service" }
        [queue]
        """
    )


@pytest.fixture(scope="session")
def parametrized():
    """Turns the real numbers of a station into the parameters p0, p1, ..."""

    def convert(station):
        values = []

        def named(match):
            values.append(float(match[2]))
            return f'{match[1]} = "p{len(values) - 1}"'

        text = re.sub(r"(\w*rate|mean|scv|feedback|after_\w+) = (\d+\.\d+)", named, station.to_toml())
        return orbitq.loads(
            f"{text}\n[parameters]\n" + "".join(f"p{k} = {v}\n" for k, v in enumerate(values))
        )

    return convert
