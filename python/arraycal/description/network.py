# SPDX-License-Identifier: GPL-3.0-or-later
"""The computers that share an array."""

import contextlib
from dataclasses import dataclass
from ipaddress import IPv4Address

from arraycal.description.sections import NetworkSection
from arraycal.errors import ArraycalError
from arraycal.support import checks


@dataclass(frozen=True)
class Host:
    """A computer, the antennas on its ports in order, and where it publishes measurements."""

    name: str
    antennas: tuple[int, ...]
    endpoint: str


def endpoint(address: str, port_offset: int = 0) -> str:
    """The ZeroMQ endpoint of `address`, which is IP:PORT, or PORT for loopback."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    with contextlib.suppress(ValueError):
        interface = IPv4Address(host or "127.0.0.1")
        number = int(port) + port_offset
        if not interface.is_unspecified and 0 < number < 65536:
            return f"tcp://{interface}:{number}"
    raise ArraycalError(
        f"{address!r} is not the address of one interface with a port, such as 127.0.0.1:5750"
    )


def hosts_of(network: NetworkSection | None, antennas: int) -> dict[str, Host]:
    """A host without an address gets a loopback port after the estimator's."""
    if network is None:
        return {}
    port = endpoint(network.estimator).rpartition(":")[2]
    hosts = {
        host.name: Host(
            host.name, host.antennas, endpoint(host.address) if host.address else endpoint(port, k)
        )
        for k, host in enumerate(network.hosts, 1)
    }
    if len(hosts) < len(network.hosts) or not all(h.name and h.antennas for h in hosts.values()):
        raise ArraycalError("each host needs a name of its own and at least one antenna")
    if len({endpoint(network.estimator), *(h.endpoint for h in hosts.values())}) <= len(hosts):
        raise ArraycalError("the estimator and each host need an address of their own")
    served = sorted(m for host in hosts.values() for m in host.antennas)
    if served != list(range(antennas)):
        raise ArraycalError(
            f"each of antennas 0 to {antennas - 1} must be on exactly one host; "
            f"the hosts have {checks.listed(served, 20)}"
        )
    return hosts
