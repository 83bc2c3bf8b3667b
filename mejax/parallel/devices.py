"""Map a function over the members of a batch on the local devices, in chunks that fit in memory."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from .._types import Array, Tree
from ..tracing import Once

# On a CPU, larger chunks are no faster. One aims at the first size, and may not pass the second.
HOST_BYTES = 2**28
HOST_LIMIT = 2**30
FIRST_COMPILED = 256  # the most members on each card in the program whose memory is measured


def on_accelerator() -> bool:
    """Return whether JAX's programs run on something other than a CPU."""
    return jax.default_backend() != "cpu"


def local_mesh() -> Mesh:
    """Return the local devices, along one axis."""
    return Mesh(np.array(jax.local_devices()), ("batch",))


def _reserved_bytes() -> int | None:
    """Return the memory that JAX has reserved on each device. A CPU does not say."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def device_room() -> int:
    """Return the bytes that one chunk may take on each device.

    That is half of what JAX has reserved, which leaves room for the user's own arrays.
    """
    reserved = _reserved_bytes()
    return reserved // 2 if reserved else HOST_LIMIT // local_mesh().size


def members_on_devices(member_bytes: int, members: int) -> int:
    """Return how many members of this size to take at once, as a multiple of the devices."""
    devices = local_mesh().size
    room = device_room() if on_accelerator() else HOST_BYTES // devices
    return devices * min(max(room // member_bytes, 1), math.ceil(members / devices))


def working_bytes(rows: int, columns: int, parameters: int) -> int:
    """Return a first guess at XLA's memory for one fit: the data, and a Jacobian for each row."""
    return 8 * rows * (2 * columns + parameters * (parameters + 4))


def bytes_needed(compiled: Compiled) -> int:
    """Return the compiler's account of a program's memory on each device, or 0 if it has none."""
    account = compiled.memory_analysis()
    if account is None:
        return 0
    return (
        account.argument_size_in_bytes + account.output_size_in_bytes + account.temp_size_in_bytes
    )


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)


class DeviceMap:
    """A function of one member, compiled for chunks of members. Keep it, and it compiles once.

    Each device runs a program of its own on its share of a chunk, so no loop waits for another
    device. Every call must have inputs of the same types and shapes, but for the number of members.

    Args:
        function: It takes one member's arrays, and returns a pytree.
        by_member: For each array, whether it has a first axis of members. The rest are shared.
        is_serial: Whether to take the members one after another, in place of `vmap`.
    """

    def __init__(
        self, function: Callable[..., Tree], by_member: Sequence[bool], is_serial: bool = False
    ) -> None:
        self._function = function
        self._by_member = list(by_member)
        self._is_serial = is_serial
        self._mesh = local_mesh()
        self._specs = [
            PartitionSpec("batch") if varies else PartitionSpec() for varies in by_member
        ]
        self._compiled = Once()
        self._sizes: set[int] = set()  # those that have been compiled, and fit
        self._most: int | None = None  # the largest chunk that fits, once a program has shown it
        self._ceiling = math.inf  # lowered when memory does run out

    def compiled(self, inputs: Sequence[Array], size: int) -> Compiled:
        """Return the program for chunks of `size` members, a multiple of the number of devices."""
        return self._compiled.get(size, lambda: self._compile(inputs, size))

    def _compile(self, inputs: Sequence[Array], size: int) -> Compiled:
        types = []
        for array, varies, spec in zip(inputs, self._by_member, self._specs, strict=True):
            shape = (size, *np.shape(array)[1:]) if varies else np.shape(array)
            dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
            types.append(
                jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(self._mesh, spec))
            )
        function = self._on_one_device
        if self._mesh.size > 1:
            function = jax.shard_map(
                function,
                mesh=self._mesh,
                in_specs=tuple(self._specs),
                out_specs=PartitionSpec("batch"),
                check_vma=False,
            )
        return jax.jit(function).lower(*types).compile()

    def _on_one_device(self, *inputs: Array) -> Tree:
        places = [place for place, varies in enumerate(self._by_member) if varies]

        def of_member(varying: list[Array]) -> Tree:
            given = dict(zip(places, varying, strict=True))
            return self._function(*(given.get(place, array) for place, array in enumerate(inputs)))

        varying = [inputs[place] for place in places]
        return jax.lax.map(of_member, varying) if self._is_serial else jax.vmap(of_member)(varying)

    def chunk_size(self, inputs: Sequence[Array], members: int, guess: int) -> int:
        """Return the size of the chunks for so many members, whose program is then compiled.

        The compiler's account of a first program says how many fit. That program has at most
        `guess` members, and on a CPU so has the last.
        """
        if on_accelerator():
            guess = min(guess, FIRST_COMPILED * self._mesh.size)
        else:
            members = min(members, guess)
        while True:
            size = self._even_size(members, min(self._most or guess, self._ceiling))
            try:
                needed = bytes_needed(self.compiled(inputs, size))
            except jax.errors.JaxRuntimeError as error:  # a card tries out kernels as it compiles
                self._halve(size, error)
                continue
            was_measured = self._most is not None
            fitting = max(size * device_room() // max(needed, 1), 1)
            # A small program understates what fits, since its members share the fixed part.
            self._most = fitting if fitting < size else max(fitting, self._most or 0)
            if fitting < size and size > self._mesh.size:
                continue
            self._sizes.add(size)
            if was_measured or self._even_size(members, min(fitting, self._ceiling)) == size:
                return size

    def _even_size(self, members: int, most: float) -> int:
        """Return a size of at most `most` that cuts the members into chunks with little padding.

        A size that has been compiled already is taken if it is within a factor of two.
        """
        devices = self._mesh.size
        most_on_each = max(int(most) // devices, 1)
        chunks = math.ceil(members / (devices * most_on_each))
        best = devices * math.ceil(members / (devices * chunks))
        limit = min(devices * most_on_each, 2 * best)
        return max(
            (size for size in self._sizes.copy() if best < 2 * size <= 2 * limit), default=best
        )

    def _halve(self, size: int, error: Exception) -> None:
        """Keep to half of a size at which memory ran out. Any other error is raised again."""
        if not _is_out_of_memory(error):
            raise error
        if size <= self._mesh.size:
            raise MemoryError(
                "Even one data set does not fit in the device's memory. Free some of it, or run on "
                "the CPU by setting JAX_PLATFORMS=cpu."
            ) from error
        self._ceiling = min(self._ceiling, size // 2)

    def __call__(self, inputs: Sequence[Array], members: np.ndarray, size: int) -> Tree:
        """Return the results of some members as NumPy arrays, from chunks of at most `size`."""
        parts = []
        done = 0
        while done < len(members):
            if size > self._ceiling:
                size = self._even_size(size, self._ceiling)
            chosen = members[done : done + size]
            try:
                parts.append(self._run(inputs, chosen, size))
                done += len(chosen)
            except jax.errors.JaxRuntimeError as error:
                self._halve(size, error)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def _run(self, inputs: Sequence[Array], members: np.ndarray, size: int) -> Tree:
        """Run one chunk, which is filled up with copies of its members."""
        is_one_stretch = len(members) == size and bool((np.diff(members) == 1).all())
        chosen = slice(members[0], members[-1] + 1) if is_one_stretch else np.resize(members, size)
        pairs = zip(inputs, self._by_member, strict=True)
        chunk = [array[chosen] if varies else array for array, varies in pairs]
        results = self.compiled(inputs, size)(*chunk)
        return jax.tree.map(lambda array: np.asarray(array)[: len(members)], results)
