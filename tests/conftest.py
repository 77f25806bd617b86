import os

import jax
import jaxtyping
import pytest
import shapes

# Nearly all of the tests' time is compiling. The library asks for these faster emitters in its own
# programs; this does the same for the programs that tests jit themselves.
if jax.__version_info__ < (0, 10):
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jaxtyping.install_import_hook([f"sandjax.{name}" for name in shapes.PACKAGES], "shapes.check")


@pytest.fixture
def compiled():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
