"""Train across several processes, each of which holds only its own pairs. Start one copy for each process."""

from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jax_blorc as blorc
from experiments import common


def own_pairs(process: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Stands for reading this process's part of the data."""
    clean = np.asarray(blorc.signals.piecewise_constant(jax.random.key(process), count))
    return clean, np.random.default_rng(process).normal(clean, 0.1).astype(clean.dtype)


def train(clean: Any, noisy: Any, **settings: Any) -> blorc.FitResult:
    start = 0.1 * blorc.transforms.centering(64)
    options = blorc.Options(smoothing=0.1)
    return blorc.fit(start, clean, noisy, key=jax.random.key(0), batch_size=25, options=options, **settings)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--address", default="127.0.0.1:29400", help="where process 0 listens")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--process", type=int, required=True, help="this copy's number, from 0")
    arguments = parser.parse_args(argv)
    # Without a bind address, the coordinator listens on every interface.
    jax.distributed.initialize(
        arguments.address, arguments.processes, arguments.process, coordinator_bind_address=arguments.address
    )
    mesh = jax.make_mesh((jax.device_count(),), ("pairs",))
    sharding = NamedSharding(mesh, PartitionSpec("pairs"))
    parts = own_pairs(arguments.process, 20 if arguments.quick else 2000)
    clean, noisy = (jax.make_array_from_process_local_data(sharding, part) for part in parts)
    path = common.output_path(arguments, "distributed.checkpoint")
    result = train(
        clean,
        noisy,
        epochs=2 if arguments.quick else 20,
        mesh=mesh,
        callback=lambda result: blorc.save_checkpoint(path, result),
        resume=blorc.load_checkpoint(path) if path.exists() else None,
    )
    print(f"process {arguments.process}: final loss {result.history.loss[-1]:.4f}")


if __name__ == "__main__":
    main()
