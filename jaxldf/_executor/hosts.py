"""Where a sweep runs. Under ``jax.distributed`` each host takes a share of the tiles."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxldf import _arguments
from jaxldf._tree import digest

#: The bytes of a device's memory that one exchange between hosts takes.
_MOST_BYTES = 2**24


class Hosts(NamedTuple):
    """This host's place among those of a sweep, and the exchanges that all must call together."""

    #: This host's devices.
    devices: tuple[Any, ...]
    rank: int = 0
    #: If there are several hosts, one device of each.
    peers: tuple[Any, ...] = ()

    @property
    def size(self) -> int:
        return max(len(self.peers), 1)

    def any(self, flag: bool) -> bool:
        return bool(self._of_all(np.array([flag])).any())

    def require_same(self, text: str) -> None:
        everyone = self._of_all(np.frombuffer(digest(text).encode(), np.uint8))
        if (everyone != everyone[0]).any():
            raise ValueError(
                "the hosts disagree: each must call run with the same model and settings, and see "
                "the same checkpoint file. For separate sweeps, pass devices=jax.local_devices()"
            )

    def of_the_first(self, content: bytes) -> bytes:
        """What the first host gave."""
        size = int(self._of_all(np.array([len(content)]))[0, 0])
        array = np.frombuffer(content[:size].ljust(size), np.uint8).copy()
        self.share(array, np.zeros(size, np.int8))
        return array.tobytes()

    def share(self, array: np.ndarray, owner: np.ndarray) -> None:
        """Overwrite each row with that of the host that owns it."""
        if self.peers:
            parts = [array[owner == rank] for rank in range(self.size)]
            everyone = self._exchange(parts[self.rank], max(x.nbytes for x in parts), None)
            for rank, part in enumerate(parts):
                array[owner == rank] = _like(part, everyone[rank])

    def send_to_first(self, array: np.ndarray, owner: np.ndarray) -> None:
        """As `share`, but only the first host receives."""
        for rank in range(1, self.size):
            is_sent = owner == rank
            own = array[is_sent & (rank == self.rank)]
            received = self._exchange(own, array[:1].nbytes * int(is_sent.sum()), rank)
            if not self.rank:
                array[is_sent] = _like(array[is_sent], received[0])

    def _of_all(self, own: np.ndarray) -> np.ndarray:
        return self._exchange(own, own.nbytes, None).view(own.dtype) if self.peers else own[None]

    def _exchange(self, own: np.ndarray, size: int, sender: int | None) -> np.ndarray:
        """``size`` bytes from each host; or from ``sender`` alone, which only the first keeps."""
        count = self.size if sender is None else int(not self.rank)
        received, program = np.zeros((count, size), np.uint8), _exchange_program(self.peers, sender)
        sharding = NamedSharding(Mesh(np.array(self.peers), "host"), PartitionSpec("host"))
        for first, block in _blocks(own, size, _MOST_BYTES // self.size):
            pieces = [jax.device_put(block[None], self.peers[self.rank])]
            shape = self.size, len(block)
            result = program(jax.make_array_from_single_device_arrays(shape, sharding, pieces))
            arrived = np.asarray(result.addressable_data(0))
            received[:, first : first + len(block)] = arrived[:count, : size - first]
        return received


@functools.cache
def _exchange_program(peers: tuple[Any, ...], sender: int | None) -> Callable[..., Any]:
    def exchange(block: Any) -> Any:
        if sender is None:
            return lax.all_gather(block, "host", tiled=True)
        return lax.ppermute(block, "host", [(sender, 0)])

    mesh, rows = Mesh(np.array(peers), "host"), PartitionSpec("host")
    return jax.jit(jax.shard_map(exchange, mesh=mesh, in_specs=rows, out_specs=rows))


def _blocks(array: np.ndarray, size: int, most: int) -> Iterator[tuple[int, np.ndarray]]:
    """Cut an array into padded blocks, each with its offset.

    They are bytes, since JAX may have no 64-bit types, and of few lengths, since each is compiled.
    """
    content, length = array.ravel().view(np.uint8), min(16 ** -(-size.bit_length() // 4), most)
    for first in range(0, size, length):
        part = content[first : first + length]
        yield first, np.pad(part, (0, length - len(part)))


def _like(array: np.ndarray, content: np.ndarray) -> np.ndarray:
    return content[: array.nbytes].view(array.dtype).reshape(array.shape)


def make_hosts(devices: Any) -> Hosts:
    """``devices`` is None for all, a platform, a number of local devices, a device, or several."""
    if devices is None:
        default = jax.default_device.value
        chosen = [default] if isinstance(default, jax.Device) else jax.devices(default)
    elif isinstance(devices, str):
        try:
            chosen = jax.devices(devices)
        except RuntimeError:
            raise ValueError(f"devices={devices!r}: JAX finds only {jax.devices()}") from None
    elif isinstance(devices, int | np.integer):
        local = jax.local_devices()
        chosen = local[: _arguments.whole("devices", devices, 1, len(local))]
    else:
        chosen = list(np.ravel(devices))
    local = [
        d for d in chosen if isinstance(d, jax.Device) and d.process_index == jax.process_index()
    ]
    if not local or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            "devices must be a platform such as 'cpu', a count, or some of jax.devices() with at "
            f"least one on this host; got {devices!r:.80}"
        )
    if len(local) == len(chosen):
        return Hosts(tuple(dict.fromkeys(local)))
    hosts = sorted({device.process_index for device in chosen})
    peers = [min((d for d in chosen if d.process_index == k), key=lambda d: d.id) for k in hosts]
    return Hosts(tuple(local), hosts.index(jax.process_index()), tuple(peers))
